"""Every example in the docs runs, and the reference leaves nothing out."""

import doctest
import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest
import torch
from torch import distributed

import torch_trncg
from experiments.tutorial import code_of
from torch_trncg import TRNCG, Report, Status, compat
from torch_trncg.options import Options

ROOT = Path(__file__).parents[1]
PAGES = {p.name: p for p in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
PUBLIC = {name: getattr(torch_trncg, name) for name in torch_trncg.__all__}
PUBLIC |= {"LBFGS": compat.LBFGS, "from_deepxde": compat.from_deepxde}
CALLABLES = {"step": TRNCG.step, "run": TRNCG.run}
CALLABLES |= {name: value for name, value in PUBLIC.items() if value not in (Report, Status)}


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


def public_parameters(function):
    """Their names, kinds and defaults."""
    every = inspect.signature(function).parameters.values()
    return [(p.name, p.kind, p.default) for p in every if p.name != "self" and p.name[0] != "_"]


def described_names(docstring):
    """Those before a colon, at the start of an indented line."""
    heads = re.findall(r"^ {4,}([\w*, ]+): ", inspect.cleandoc(docstring), re.MULTILINE)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", [name for name in PAGES if code_of(PAGES[name])])
def test_the_examples_of_a_page_run_in_order(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if Path("/proc").exists() else "lo0")
    torch.set_default_dtype(torch.float32)
    code = code_of(PAGES[name])
    assert "assert " in code
    if "init_process_group" in code:
        distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        exec(compile(code, name, "exec"), {"__name__": "example"})
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_in_a_docstring_runs(name, monkeypatch):
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    torch.set_default_dtype(torch.float32)
    scope = {"torch": torch, **PUBLIC}
    example = doctest.DocTestParser().get_doctest(scope[name].__doc__, scope, name, None, None)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0 == result.failed


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_describes_every_argument_and_the_result(name):
    function = CALLABLES[name]
    assert {p[0] for p in public_parameters(function)} <= described_names(function.__doc__)
    assert inspect.isclass(function) or "Returns:" in function.__doc__


def test_the_docstrings_describe_every_option_field_and_status():
    assert {field.name for field in fields(Options)} <= described_names(TRNCG.__doc__)
    assert {field.name for field in fields(Report)} == described_names(Report.__doc__)
    assert {status.name for status in Status} == described_names(Status.__doc__)


@pytest.mark.parametrize("name", CALLABLES)
def test_the_reference_gives_each_signature_as_it_is(name):
    (arguments,) = re.findall(rf"`{name}\(([^`]*)\)`", text_of("reference.md"))
    assert public_parameters(eval(f"(lambda {arguments}: 0)")) == public_parameters(CALLABLES[name])


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_a_file_and_a_heading(name):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(name)):
        path = PAGES[name].parent / (target or name)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_gives_each_option_its_true_default():
    rows = dict(re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", text_of("reference.md"), re.MULTILINE))
    assert {f.name: eval(rows[f.name]) for f in fields(Options)} == vars(Options())


def test_every_field_and_status_is_described():
    assert all(f"`{field.name}`" in text_of("reference.md") for field in fields(Report))
    assert all(f"`{status}`" in text_of("statuses.md") for status in Status)
