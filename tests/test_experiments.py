"""Config files, and the parts of the experiments on which the published figures rest."""

import codecs
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

from experiments import data_parallel, demo, error_bars, fine_tuning, nist, policy, theory
from experiments.answers import __main__ as answers
from experiments.bench import costs, deepxde_examples, race, settings, summary
from experiments.bench.broyden import Broyden, InverseHessian
from experiments.clock import Trace
from experiments.config import ConfigError, load
from experiments.problems import build, equations, records, references, unseen
from experiments.problems.networks import NETWORKS
from experiments.problems.problem import derivative
from experiments.scripts import __main__ as scripts
from experiments.scripts import libraries, suite
from experiments.study import bounded, solvers
from experiments.study.cutest import Function
from experiments.study.settings import Settings as StudySettings
from experiments.study.summary import profile

CONFIGS = sorted((Path(__file__).parents[1] / "configs").glob("*.toml"))
KINDS = {
    "answers": answers.Settings,
    "bounded": bounded.Settings,
    "costs": costs.Settings,
    "data": data_parallel.Settings,
    "deepxde": deepxde_examples.Settings,
    "demo": demo.Settings,
    "error": error_bars.Settings,
    "fine": fine_tuning.Settings,
    "libraries": libraries.Settings,
    "nist": nist.Settings,
    "policy": policy.Settings,
    "scripts": scripts.Settings,
    "study": StudySettings,
    "theory": theory.Settings,
}
ENCODINGS = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
}
GOOD = 'output = "x"\nseeds = [0]\npeers = ["lbfgs"]\n[workloads]\nfit = { seconds = 1 }\n'


def test_every_config_loads():
    assert all(
        load(path, KINDS.get(path.stem.split("-")[0], settings.Settings)) for path in CONFIGS
    )


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_config_reads_the_same_however_it_was_saved(encoding, tmp_path):
    (path := tmp_path / "mine.toml").write_bytes(ENCODINGS[encoding](f"# ε\n{GOOD}"))
    expected = settings.Settings("x", [0], ["lbfgs"], {"fit": settings.Workload(1)})
    assert load(path, settings.Settings) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "unknown key 'seed'. Did you mean 'seeds'"),
        ("seconds", "secs", "unknown key 'workloads.fit.secs'"),
        ("[0]", '["0"]', r"seeds\[0\] must be of type int"),
        ("= 1 }", "= true }", "workloads.fit.seconds must be of type float"),
        ("= 1 }", "= 0 }", "seconds must be positive"),
        ('output = "x"', "", "'output' is missing"),
        ("fit", "fot", "unknown workload 'fot'"),
        ("lbfgs", "lbfg", "unknown peer 'lbfg'"),
        ("[0]", "[0", "line 3"),
    ],
)
def test_a_mistake_is_named_with_its_file(old, new, message, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(GOOD.replace(old, new))
    with pytest.raises(ConfigError, match=f"mine.toml: .*{message}"):
        load(path, settings.Settings)


def test_the_speed_up_compares_times_to_the_peers_least_error():
    peer, ours = Trace([0, 8, 10], [5, 1, 3]), Trace([0, 1, 2, 10], [5, 2, 0.9, 0.1])
    assert ours.speed_up_over(peer) == 4
    assert peer.speed_up_over(ours) == 0


def test_the_benchmark_picks_the_best_peer_and_resumes(tmp_path, monkeypatch):
    calls, losses = (
        [],
        {"adam:1": math.nan, "adam:2": 0.1, "adam:3": 0.2, "lbfgs": 1, "compat": 0.01},
    )

    def timed_run(workload, setting, seed, seconds, threads, target):
        calls.append((setting, seed, seconds))
        return Trace([0, seconds], [2, losses[setting]])

    monkeypatch.setattr(race, "timed_run", timed_run)
    config = settings.Settings(str(tmp_path), [0, 1], [*losses][:4], {"fit": settings.Workload(4)})
    results = race.Race(config, "fit").results()
    assert [*results.finals] == ["adam:2", "lbfgs"]
    assert {call[0] for call in calls if call[1:] == (1, 4)} == {"compat", "adam:2", "lbfgs"}
    calls.clear()
    text = summary.summarise(config, {"fit": race.Race(config, "fit").results()})
    assert re.search(r"\| adam:2 +\| 0.1 +\(0.1 to 0.1\) +\| 0.1 +\| 1.0 ", text)
    assert not calls
    assert (tmp_path / "races.png").stat().st_size


@pytest.mark.parametrize(("slow_starters", "winner"), [([], "adam:1"), (["soap"], "soap:1")])
def test_a_slow_starter_can_win_after_losing_its_heat(slow_starters, winner, tmp_path, monkeypatch):
    losses = {"adam:1": {1: 0.5, 4: 0.1}, "soap:1": {1: 0.9, 4: 0.01}}

    def timed_run(workload, setting, seed, seconds, threads, target):
        return Trace([0, seconds], [2, losses.get(setting, {4: 1})[seconds]])

    monkeypatch.setattr(race, "timed_run", timed_run)
    workloads = {"fit": settings.Workload(4)}
    config = settings.Settings(
        str(tmp_path), [0], [*losses], workloads, finalists=1, slow_starters=slow_starters
    )
    assert next(iter(race.Race(config, "fit").results().finals)) == winner


def test_the_table_of_ratios_pairs_seeds_and_takes_each_familys_best_setting():
    def results(*ours):
        soap, *own = ([Trace([1], [e]) for e in errors] for errors in ([1, 2, 4], ours, [9, 3]))
        finalists = dict(zip(["adam:1", "adam:2"], own[1], strict=True))
        return race.Results({"trncg": own[0]}, {"soap:1": soap}, finalists)

    table = summary.ratio_table({"a": results(8, 1, 8), "b": results(8, 16, 4)}, "soap")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    assert rows[0] == ["Workload", "soap", "trncg", "adam"]
    assert rows[2:] == [
        ["a", "2", "2", "3"],
        ["b", "2", "8", "3"],
        ["Geometric mean", "", "4", "3"],
    ]


def test_a_peer_that_is_lucky_on_the_first_seed_is_not_the_best(tmp_path, monkeypatch):
    losses = {"soap:1": [0.1, 9, math.nan], "lbfgs": [0.2, 20, 0.3]}

    def timed_run(workload, setting, seed, seconds, threads, target):
        return Trace([0, seconds], [30, losses.get(setting, [1, 1, 1])[seed]])

    monkeypatch.setattr(race, "timed_run", timed_run)
    config = settings.Settings(str(tmp_path), [0, 1, 2], [*losses], {"fit": settings.Workload(4)})
    assert next(iter(race.Race(config, "fit").results().finals)) == "lbfgs"


@pytest.mark.parametrize("workload", ["poisson", "raissi", "helmholtz"])
def test_the_gauss_newton_peer_is_given_the_same_loss(workload):
    problem = build(workload, 0)
    module, inputs, targets = problem.least_squares
    with torch.no_grad():
        as_rows = (module(inputs) - targets).square().mean()
    assert as_rows.item() == pytest.approx(problem.loss().item(), rel=1e-12)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_has_one_loss_in_batches_and_as_terms(name):
    torch.set_default_dtype(torch.float32)
    problem, losses = build(name, 0), []
    for _ in range(20):
        problem.next_batch()
        losses.append(problem.loss().item())
    assert len(set(losses)) == 20
    assert np.mean(losses) == pytest.approx(problem.terms.values()["data"], rel=0.2)


def test_the_spectral_reference_agrees_with_cole_hopf():
    flux = lambda u, k: -0.5j * k * np.fft.rfft(u * u)
    points, u = references.periodic(lambda k: -0.05 * k**2, flux, equations._sine, 1, 256, 500)
    assert (u - references.burgers(points, 0.05)).abs().max() < 1e-7


def test_cole_hopf_solves_burgers_equation():
    points = (torch.rand(50, 2) * 0.7 + 0.2).requires_grad_()
    u = references.burgers(points, viscosity := 0.01 / math.pi)
    u_x, u_t = derivative(u, points).unbind(1)
    assert (u_t + u * u_x - viscosity * derivative(u_x, points)[:, 0]).abs().max() < 1e-8


def test_the_allen_cahn_reference_has_converged():
    coarse, fine = references.allen_cahn()[1], references.allen_cahn(16384, 1000)[1]
    assert (coarse - fine).norm() < 2e-7 * fine.norm()


def test_the_smoothed_initial_value_starts_as_given_and_has_no_kink():
    x = torch.linspace(-1, 1, 41, requires_grad=True)
    start = records.initial_value(x, torch.zeros(41))
    assert torch.allclose(start, x * x * (math.pi * x).cos(), rtol=0, atol=1e-14)
    later = records.initial_value(x, torch.full((41,), 0.1))
    assert derivative(later, x)[[0, -1]].abs().max() < 1e-12


def test_the_wave_with_a_fifth_harmonic_solves_its_equation():
    points = torch.rand(20, 2, requires_grad=True)
    u_x, u_t = derivative(records.fifth_harmonic(points), points).unbind(1)
    assert torch.allclose(derivative(u_t, points)[:, 1], 4 * derivative(u_x, points)[:, 0])


def test_broydens_update_meets_the_secant_equation_and_stays_definite():
    inverse, generator = InverseHessian(6), np.random.default_rng(0)
    for s in generator.standard_normal((8, 6)):
        before, y = np.stack([inverse.times(unit) for unit in np.eye(6)]), np.logspace(0, 3, 6) * s
        assert np.linalg.eigvalsh(before)[0] > 0
        inverse.update(s, y, s @ np.linalg.solve(before, s))
        assert inverse.times(y) == pytest.approx(s)


def test_broyden_solves_rosenbrocks_function():
    x = torch.tensor([-1.2, 1.0], requires_grad=True)
    optimizer = Broyden([x], lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    for _ in range(60):
        optimizer.step()
    assert x.tolist() == pytest.approx([1, 1], abs=1e-7)


def test_a_regression_in_nists_layout_is_read_and_fitted(tmp_path):
    rows = "".join(f"{math.exp(2 * math.exp(-x / 2))!r} {x}\n" for x in range(6))
    head = "Data: made up\nModel: a decay\n log[y] = b1 *\n exp[-b2*x]  +  e\n"
    text = f"{head} b1 =  1 3 2 0\n b2 =  1 .1 .5 0\nData: y x\n{rows}"
    (path := tmp_path / "decay.dat").write_text(text)
    fit = nist.Regression.read(path)
    assert fit.loss(fit.certified) < 1e-28
    for solver in nist.SOLVERS.values():
        assert solver(fit, fit.starts[0], 60) == pytest.approx([2, 0.5], rel=1e-4)
    path.write_text(text.replace("exp[", "open["))
    with pytest.raises(ConfigError, match="not one of NIST's"):
        nist.Regression.read(path)


def test_kovasznays_flow_has_no_loss(monkeypatch):
    def flow(points):
        rate, (x, y) = 20 - math.sqrt(400 + 4 * math.pi**2), points.unbind(1)
        u = 1 - (rate * x).exp() * (math.tau * y).cos()
        v = rate / math.tau * (rate * x).exp() * (math.tau * y).sin()
        return torch.stack([u, v, -(2 * rate * x).expm1() / 2], 1)

    monkeypatch.setattr(unseen, "mlp", lambda *_: flow)
    assert unseen.kovasznay().loss() < 1e-25


def test_a_profile_by_hand():
    costs = np.array([[1, 4, np.inf, np.inf], [2, 1, 5, np.inf]])
    assert profile(costs, np.array([1, 2, 4])).tolist() == [[0.25, 0.25, 0.5], [0.5, 0.75, 0.75]]


@pytest.mark.parametrize("solver", solvers.SOLVERS)
def test_the_study_judges_a_point_itself(solver):
    f = Function(np.array([-1.2, 1.0]), rosen, rosen_der, rosen_hess_prod, rosen_hess)
    assert solvers.run(solver, f, [1e-5, 1e-3], 60, 1000, 10_000)["solved"]
    cut_short = solvers.run(solver, f, [1e-5, 1e-3], 60, 3, 10_000)
    assert not cut_short["solved"]


def test_the_study_does_not_take_scipys_word_at_a_saddle():
    signs = np.array([1.0, -1.0])
    derivatives = lambda x: signs * x, lambda x, v: signs * v, lambda x: np.diag(signs)
    f = Function(np.zeros(2), lambda x: signs @ x**2 / 2, *derivatives)
    run = solvers.run("trust-ncg", f, [1e-5, 1e-3], 60, 100, 100)
    assert (run["ending"], run["solved"]) == ("success", False)


def test_the_wells_derivatives_match_differences():
    f, (x, v) = theory.Wells(6, 0), np.random.default_rng(0).standard_normal((2, 6))
    ahead, behind = x + 1e-6 * v, x - 1e-6 * v
    assert (f.value(ahead) - f.value(behind)) / 2e-6 == pytest.approx(f.gradient(x) @ v)
    assert (f.gradient(ahead) - f.gradient(behind)) / 2e-6 == pytest.approx(f.product(x, v), 1e-5)


def test_the_demo_prints_its_three_results_and_draws_them(tmp_path, capsys):
    torch.set_default_dtype(torch.float32)
    demo.show(demo.Settings(str(tmp_path / "demo.png"), seconds=0.1))
    text = capsys.readouterr().out
    errors = [*map(float, re.findall(r"\d\.\de[-+]\d+", text))]
    assert len(errors) == 6
    assert all(0 < error < 10 for error in errors)
    assert (tmp_path / "demo.png").stat().st_size


@pytest.mark.parametrize(
    ("loss", "seconds", "expected"),
    [(-2.0, 2.5, True), (-1.99, 1.0, False), (-3.0, 2.6, False), (math.nan, 1.0, False)],
)
def test_a_script_must_end_as_low_and_in_time(loss, seconds, expected):
    assert (
        suite.holds({"loss": -2.0, "seconds": 1.0}, {"loss": loss, "seconds": seconds}) is expected
    )


def test_the_generated_problems_are_counted_in_worker_processes(tmp_path):
    config = tmp_path / "answers.toml"
    config.write_text(f"output = '{tmp_path / 'runs'}'\ndraws = 3\nworkers = 1\n")
    command = [sys.executable, "-m", "experiments.answers", str(config)]
    table = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert sum(int(row.split("|")[2]) for row in table.splitlines()[2:] if row) == 3
