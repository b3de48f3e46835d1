"""A saved run goes on bit for bit, and every released format still opens."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import saved_runs
import torch
from helpers import curve, flat, hard_regression, mlp, regression, rosenbrock
from torch.nn.functional import cross_entropy, mse_loss

from torch_trncg import TRNCG, Status
from torch_trncg.driver.saving import FORMAT_VERSION

SAVED = Path(__file__).parents[1] / "saved"


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


def fixed(build):
    def problem():
        model, loss = build()
        return model, lambda step: loss

    return problem


def no_outer_loss():
    model = torch.nn.ParameterList([torch.zeros(40)])
    return model, lambda step: lambda: -torch.cos(model[0] - 1).prod() + model[0].diff().sin().sum()


def in_batches(classify):
    def problem():
        model, x = mlp(3, 8, 2), torch.randn(60, 32, 3)
        y = x[..., :2] + torch.randn(60, 32, 2)
        loss, y = (cross_entropy, y.argmax(-1)) if classify else (mse_loss, y)
        return model, lambda step: lambda: loss(model(x[step]), y[step])

    return problem


def in_float32():
    torch.set_default_dtype(torch.float32)
    return hard_regression()


RUNS = {
    "cg": (fixed(hard_regression), "auto", 3, "gauss-newton (kronecker)"),
    "direct solver": (fixed(hard_regression), "auto", 30, "gauss-newton (dense)"),
    "float32": (fixed(in_float32), "auto", 30, "gauss-newton (dense)"),
    "no outer loss": (no_outer_loss, "auto", 4, "quasi-newton"),
    "first batches": (in_batches(False), "auto", 2, "soap (averaged)"),
    "noisy batches": (in_batches(False), "auto", 35, "soap (averaged)"),
    "labelled batches": (in_batches(True), "auto", 35, "soap (averaged)"),
    "newton-cg": (fixed(regression), "newton-cg", 5, "hessian"),
    "newton": (fixed(regression), "newton", 5, "hessian"),
    "trace": (fixed(regression), "trace", 5, "hessian"),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_run_goes_on_bit_for_bit(name):
    build, method, steps, curvature = RUNS[name]
    model, closure_at = build()
    # With this little memory no direct solver fits.
    memory = {"memory_limit": 2**18} if name == "cg" else {}
    optimizer = TRNCG(model.parameters(), method=method, seed=3, **memory)
    for step in range(steps):
        optimizer.step(closure_at(step))
    assert optimizer.report.curvature == curvature
    saved = through_a_file({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
    report = optimizer.report

    def go_on(optimizer):
        for step in range(steps, steps + 15):
            optimizer.step(closure_at(step))
        return flat(model.parameters()), optimizer.report

    expected = go_on(optimizer)
    model.load_state_dict(saved["model"])
    resumed = TRNCG(model.parameters())
    resumed.load_state_dict(saved["optimizer"])
    assert resumed.report == report
    found = go_on(resumed)
    assert torch.equal(found[0], expected[0])
    assert found[1] == expected[1]
    assert found[1].iterations > report.iterations


def test_the_first_file_of_format_1_opens():
    saved = torch.load(SAVED / "format-1.pt", weights_only=True)
    model, loss = regression()
    model.load_state_dict(saved["model"])
    optimizer = TRNCG(model.parameters())
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.report.loss == pytest.approx(loss().item())
    assert optimizer.run(loss, max_iter=20).loss < saved["loss"] / 10


def leaves(tree, path=()):
    if isinstance(tree, dict | list):
        items = tree.items() if isinstance(tree, dict) else enumerate(tree)
        return {p: leaf for key, item in items for p, leaf in leaves(item, (*path, key)).items()}
    return {path: tree}


# A slope on the last batch and the rows of terms are drawn anew, and one kind of step is gone.
REBUILT = {"last_step", "stochastic", "averaged", "sample"}
# In a loop, the average is now kept by parameter.
REBUILT_IN_A_LOOP = {"shown", "current"}
FILES = sorted(path.name for path in SAVED.glob("runs-*.pt"))


def opened(saved, name):
    model = saved_runs.new_model(name, next(iter(saved["model"].values())).dtype)
    model.load_state_dict(saved["model"])
    optimizer = saved_runs.new_optimizer(saved_runs.RUNS[name][1], model)
    optimizer.load_state_dict(saved["optimizer"])
    return model, optimizer


def test_every_format_has_a_file_in_both_dtypes():
    for version in ("1-earliest", "1-early", "3-late", *range(1, FORMAT_VERSION + 1)):
        assert {f"runs-{version}.pt", f"runs-{version}-float32.pt"} <= set(FILES)


@pytest.mark.parametrize("file", FILES)
def test_each_released_format_opens_whole_and_goes_on(file):
    for name, saved in torch.load(SAVED / file, weights_only=True).items():
        (_, _, options, steps), (model, optimizer) = saved_runs.RUNS[name], opened(saved, name)
        report, run = optimizer.report, saved["optimizer"]["trncg"]
        for field, value in saved["report"].items():
            found = report.status.name if field == "status" else getattr(report, field)
            assert found == value or (found != found and value != value)
        assert options.items() <= optimizer.param_groups[0].items()
        new = leaves(optimizer.state_dict()["trncg"])
        tensors = [leaf for leaf in new.values() if torch.is_tensor(leaf)]
        # Single pairs are scaled into blocks.
        rebuilt = REBUILT | ({"secant"} if "earl" in file else set())
        rebuilt |= REBUILT_IN_A_LOOP if name == "loop" else set()
        lost = [
            path
            for path, leaf in leaves(run["cache"] if "late" in file else run["state"]).items()
            if torch.is_tensor(leaf) and not any(torch.equal(leaf, kept) for kept in tensors)
            if rebuilt.isdisjoint(path)
        ]
        assert not lost
        saved_runs.train(
            name, model, optimizer, range(steps, steps + (48 if name == "batches" else 24))
        )
        assert optimizer.report.loss < report.loss / 1.1


@pytest.mark.parametrize("name", saved_runs.RUNS)
def test_every_field_of_the_present_format_is_kept(name):
    """If this fails, a field was renamed or removed, which needs a new format."""
    saved = torch.load(SAVED / f"runs-{FORMAT_VERSION}.pt", weights_only=True)[name]
    assert_contains(opened(saved, name)[1].state_dict(), saved["optimizer"])


@pytest.mark.parametrize("file", ["runs-3-late.pt", "runs-3-late-float32.pt"])
@pytest.mark.parametrize("name", ["loop", "wide terms"])
def test_stochastic_steps_of_format_3_go_on_from_their_moments_iterate_and_count(name, file):
    saved = torch.load(SAVED / file, weights_only=True)[name]
    old = saved["optimizer"]["trncg"]["cache"]["fields"]["stochastic"]
    (model, optimizer), (soap,) = opened(saved, name), old["soaps"]
    states = [optimizer.state[p] for p in model.parameters()]
    assert torch.equal(flat(state["iterate"] for state in states), old["x"])
    assert torch.equal(flat(state["average"] for state in states), old["average"])
    assert {state["step"] for state in states} == {old["count"]}
    # Each array has a shape of its own, but for the gain and the shift of the normalisation.
    arrays = [state for state in states if "exp_avg" in state]
    ratios = flat(state["exp_avg"] / state["exp_avg_sq"].sqrt() for state in arrays)
    assert torch.allclose(ratios, soap["mean"] / soap["square"].sqrt())
    assert torch.equal(states[2]["basis_1"], soap["bases"][2][0])
    saved_runs.train(name, model, optimizer, [saved_runs.RUNS[name][3]])
    assert optimizer.state[model[0].weight]["step"] == old["count"] + (1 if name == "loop" else 40)


def test_pickles_of_the_first_release_open():
    saved = torch.load(SAVED / "pickles-1.pt", weights_only=False)
    model, optimizer, report = saved["model"], saved["optimizer"], saved["report"]
    assert optimizer.report == report
    assert (report.status, report.iterations) == (Status.MAX_ITER, 3)
    assert saved["result"].converged
    assert saved["result"].x.tolist() == pytest.approx([1, 1])
    x, y = curve()
    assert optimizer.run(lambda: mse_loss(model(x), y), max_iter=20).loss < report.loss / 10


def assert_contains(found, expected):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_contains(found[key], value)
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_contains(*pair)
    else:
        assert (
            found.allclose(expected, 0, 0, equal_nan=True)
            if torch.is_tensor(found)
            else found == expected or expected != expected
        )


def damaged(change):
    def state():
        model, loss = regression()
        optimizer = TRNCG(model.parameters())
        optimizer.step(loss)
        change(saved := optimizer.state_dict())
        return saved

    return state


UNFIT = {
    "another model": lambda: TRNCG(mlp(1, 9, 1).parameters()).state_dict(),
    "not saved by TRNCG": lambda: torch.optim.LBFGS(mlp(1, 8, 1).parameters()).state_dict(),
    "Upgrade": damaged(lambda s: s["trncg"].update(format_version=FORMAT_VERSION + 1)),
    "damaged": damaged(lambda s: s["trncg"]["stochastic"].update(calls=None)),
    "is damaged": damaged(lambda s: s["trncg"]["state"].update(counts=None)),
    "shrink": damaged(lambda s: s["param_groups"][0].update(shrink=7)),
}


@pytest.mark.parametrize("message", UNFIT)
def test_a_state_that_does_not_fit_changes_nothing(message):
    model, loss = regression()
    optimizer = TRNCG(model.parameters())
    optimizer.run(loss, max_iter=3)
    before = through_a_file(optimizer.state_dict())
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(UNFIT[message]())
    assert_contains(through_a_file(optimizer.state_dict())["trncg"], before["trncg"])
    assert optimizer.state_dict()["param_groups"] == before["param_groups"]


def test_a_state_dict_is_a_snapshot():
    model, loss = hard_regression()
    optimizer = TRNCG(model.parameters())
    optimizer.run(loss, max_iter=3)
    state = optimizer.state_dict()["trncg"]
    before = copy.deepcopy(state)
    optimizer.run(loss, max_iter=3)
    assert_contains(state, before)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_takes_the_same_steps(method, clone):
    x = torch.zeros(5, requires_grad=True)
    optimizer = TRNCG([x], method=method)
    optimizer.run(lambda: rosenbrock(x), max_iter=3)
    y, twin = clone((x, optimizer))
    assert twin.run(lambda: rosenbrock(y)) == optimizer.run(lambda: rosenbrock(x))
    assert twin.report.status is Status.CONVERGED
    assert torch.equal(x, y)
