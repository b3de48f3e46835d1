"""A cross-section of the suite on a second device: the real one if present, or else the stand-in.

The stand-in changes its process for good, so test_devices.py runs this file in another.
"""

import io
from collections import defaultdict
from unittest import mock

import pytest
import standin
import torch
from helpers import flat, mlp, with_backward
from step_problems import PROBLEMS
from torch import nn
from torch.nn import functional as F

from experiments.problems import build
from torch_trncg import TRNCG, LeastSquares, Term, certify, chunked, covariance, minimize
from torch_trncg.auto.steps import levenberg_marquardt
from torch_trncg.auto.steps.corrections import corrected
from torch_trncg.compat import LBFGS
from torch_trncg.driver.sampling import Sampling

REAL = torch.cuda.is_available() or torch.backends.mps.is_available()
if not (REAL or standin.is_possible()):
    pytest.skip("This PyTorch cannot define a device in Python.", allow_module_level=True)
DEVICE = (
    torch.device(torch.accelerator.current_accelerator().type, 0) if REAL else standin.install()
)
KINDS = {
    "float64": (torch.float64, True),
    "float32": (torch.float32, True),
    "no float64": (torch.float32, False),
}
pytestmark = pytest.mark.filterwarnings("ignore:An output with one or more elements was resized")


@pytest.fixture(params=KINDS)
def dtype(request):
    dtype, standin.STATE.float64 = KINDS[request.param]
    if REAL and standin.STATE.float64 == (DEVICE.type == "mps"):
        pytest.skip("This device is of the other kind.")
    torch.set_default_dtype(dtype)
    yield dtype
    standin.STATE.float64 = True


def here_and_there(train):
    results = []
    for device in ("cpu", DEVICE):
        torch.manual_seed(0)
        results.append(train(device))
    return results


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_step_trains_as_on_the_cpu(name, dtype):
    calls = []

    def train(device):
        parameters, loss = PROBLEMS[name](device, dtype)
        first = loss().item()
        report = (optimizer := TRNCG(parameters)).run(loss, max_iter=5)
        # Slow float64 can make a device choose CG, whose iterations cost and gain less.
        if calls and report.closure_evals < calls[0] / 2:
            report = optimizer.run(loss, max_iter=5)
        calls.append(report.closure_evals)
        return first, report

    (first, usual), (_, report) = here_and_there(train)
    assert report.curvature.split()[0] == usual.curvature.split()[0]
    assert report.curvature_note == usual.curvature_note
    assert report.loss < 30 * usual.loss + 1e-10 * first
    assert report.loss < 0.9 * first


@pytest.mark.parametrize("method", ["newton-cg", "newton", "trace"])
def test_the_published_methods_leave_a_saddle(method, dtype):
    (x,), loss = PROBLEMS["saddle"](DEVICE, dtype)
    assert TRNCG([x], method=method, grad_tol=1e-3).run(loss).converged
    assert certify(loss, [x], grad_tol=1e-3).converged
    assert x.cpu().cos().max() < -0.999


def test_compat_chunks_and_batches(dtype):
    x = torch.linspace(-1, 1, 60)[:, None].to(DEVICE)
    model = nn.Sequential(*mlp(1, 8, 1), nn.Dropout(0.0)).to(DEVICE)
    loss = lambda rows=x: F.mse_loss(model(rows), rows.sin())
    first, optimizer = loss().item(), LBFGS(model.parameters())
    optimizer.step(with_backward(optimizer, loss))
    assert (second := loss().item()) < first / 10
    assert TRNCG(model.parameters()).run(chunked(loss, x.split(25)), max_iter=4).loss < second
    optimizer = TRNCG(model.parameters(), stochastic=True)
    for start in range(3):
        before = optimizer.step(lambda start=start: loss(x[start::3]))
        assert optimizer.report.loss <= before


def test_a_saved_run_goes_on_the_same(dtype):
    parameters, loss = PROBLEMS["kernel"](DEVICE, dtype)
    (optimizer := TRNCG(parameters)).run(loss, max_iter=3)
    state, start = optimizer.state_dict(), [p.detach().clone() for p in parameters]
    expected = optimizer.run(loss, max_iter=2).loss
    for parameter, value in zip(parameters, start, strict=True):
        parameter.data.copy_(value)
    (resumed := TRNCG(parameters)).load_state_dict(state)
    assert resumed.run(loss, max_iter=2).loss == pytest.approx(expected, rel=1e-2 * REAL, abs=0)


def test_a_run_saved_on_the_cpu_goes_on_there(dtype):
    model, x = mlp(1, 6, 1), torch.linspace(-1, 1, 30)[:, None]
    loss = lambda: F.mse_loss(model(x), x.sin())
    before = (optimizer := TRNCG(model.parameters())).run(loss, max_iter=2)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    model, x = model.to(DEVICE), x.to(DEVICE)
    (resumed := TRNCG(model.parameters())).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    after = resumed.run(loss, max_iter=2)
    assert (after.iterations, after.loss < before.loss) == (4, True)


def test_the_devices_random_numbers_are_replayed(dtype):
    weights, draws = torch.ones(5).to(DEVICE).requires_grad_(), []

    def loss():
        draws.append(torch.randn_like(weights))
        return (weights - draws[-1]).square().sum()

    TRNCG([weights]).step(loss)
    assert len(draws) > 1
    assert all(torch.equal(draw, draws[0]) for draw in draws)


def test_parameters_on_two_devices(dtype):
    gain, model = torch.ones((), requires_grad=True), mlp(1, 6, 1).to(DEVICE)
    x = torch.linspace(-1, 1, 30)[:, None].to(DEVICE)
    loss = lambda: F.mse_loss(gain * model(x), x.sin())
    assert TRNCG([gain, *model.parameters()]).run(loss, max_iter=15).loss < 1e-5
    assert gain.is_cpu


def test_minimize_from_whole_numbers(dtype):
    result = minimize(lambda x: (x - 0.5).square().sum(), torch.tensor([3, 4]).to(DEVICE))
    assert result.x.device == DEVICE
    assert flat([result.x.cpu()]).tolist() == pytest.approx([0.5, 0.5])


def batches(device, dtype):
    """The optimizer replays the closure's random numbers, so each step has one batch."""
    model = mlp(3, 8, 12).to(device, dtype)
    loss = lambda x: F.mse_loss(model(x), x.repeat(1, 4).sin())
    return list(model.parameters()), lambda: loss(torch.randn(16, 3, dtype=dtype).to(device))


def test_batches_and_pseudo_time_train_there(dtype):
    parameters, loss = batches(DEVICE, dtype)
    optimizer = TRNCG(parameters)
    losses = [optimizer.step(loss).item() for _ in range(60)]
    assert (optimizer.report.curvature, losses[-1] < losses[0] / 3) == ("soap (averaged)", True)
    net, t = mlp(1, 6, 1).to(DEVICE), torch.linspace(0, 1, 30)[:, None].to(DEVICE).requires_grad_()
    law = lambda t: torch.autograd.grad((u := net(t)).sum(), t, create_graph=True)[0] + u
    terms = {"law": Term(law, t, field=net), "start": Term(lambda: net(t[:1]) - 1)}
    (optimizer := TRNCG(net.parameters())).run(LeastSquares(terms), max_iter=14)
    assert any(row.inertias for row in optimizer.history)
    assert (net(t) - (-t).exp()).abs().max() < 1e-2


def test_the_ordinary_loop_trains_there_and_hardly_reads(dtype):
    parameters, loss = batches(DEVICE, dtype)
    optimizer, first, reads = TRNCG(parameters), loss().item(), []
    for _ in range(41):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        reads.append(standin.STATE.reads)
    # The count of skipped gradients is copied twice, for which a GPU does not wait.
    assert reads[-1] - reads[0] <= 2
    assert loss() < first / 2


def test_the_ordinary_loop_trains_parameters_on_two_devices(dtype):
    points = [torch.ones(3).to(device).requires_grad_() for device in (DEVICE, "cpu")]
    optimizer = TRNCG(points)
    for _ in range(100):
        for point in points:
            point.grad = point.detach() - 2
        optimizer.step()
    optimizer.eval()
    assert flat(point.cpu() for point in points).tolist() == pytest.approx(6 * [2], abs=0.05)


# Reads from the device in a step: for each closure call, for each product, and besides.
READS = {
    "gauss-newton (dense)": (1, 0, 10),
    "gauss-newton (kronecker)": (1, 1, 12),
    "soap (averaged)": (1, 0, 10),
    "quasi-newton": (4, 0, 2),
    # Besides its products it reads 8 scalars (the tolerances, the radius test, whether the gradient
    # is masked), and one for each iteration of the exact subproblem: up to 8 here, near a saddle.
    "hessian": (4, 2, 16),
}
# A step that is rejected is solved for again, which reads its factor's status, length and model.
READS_A_RETRY = 3


@pytest.mark.skipif(REAL, reason="Only the stand-in counts its reads.")
def test_each_kind_of_step_keeps_its_scalars_on_the_device():
    excess = defaultdict(list)
    for name, options in [
        *(
            (name, {"stochastic": False})
            for name in ("fit", "kernel", "physics", "classifier", "valley", "saddle")
        ),
        ("batches", {}),
        ("valley", {"method": "newton-cg"}),
    ]:
        parameters, loss = {**PROBLEMS, "batches": batches}[name](DEVICE, torch.float64)
        optimizer = TRNCG(parameters, **options)
        for _ in range(15 if name == "batches" else 1):
            optimizer.step(loss)
        # The few tests for noise in a run read more.
        optimizer._solver.state.overfitting.due = 0.0
        for _ in range(4):
            before, reads = optimizer.report, standin.STATE.reads
            with mock.patch.object(levenberg_marquardt, "corrected", wraps=corrected) as solves:
                optimizer.step(loss)
            if optimizer.done:
                break
            after, (a_call, a_product, besides) = (
                optimizer.report,
                READS[optimizer.report.curvature],
            )
            allowed = (
                a_call * (after.closure_evals - before.closure_evals)
                + a_product * (after.hvps - before.hvps)
                + READS_A_RETRY * max(solves.call_count - 1, 0)
                + besides
            )
            excess[after.curvature].append(standin.STATE.reads - reads - allowed)
    assert excess.keys() == READS.keys()
    # A step that checks a new reading, or has to start again, reads more.
    assert {
        name: over for name, over in excess.items() if sorted(over)[len(over) * 3 // 4] > 0
    } == {}


@pytest.mark.skipif(REAL, reason="Only the stand-in counts its reads.")
def test_a_review_reads_and_uploads_a_few_times_for_each_term():
    net, x = mlp(1, 8, 1).to(DEVICE), torch.rand(200_000, 1).to(DEVICE)
    loss, counts = LeastSquares({"data": Term(lambda x: net(x) - (3 * x).sin(), x)}), []

    def counted(*given, review=Sampling.review, **options):
        reads, uploads = standin.STATE.reads, standin.STATE.uploads
        review(*given, **options)
        counts.append((standin.STATE.reads - reads, standin.STATE.uploads - uploads))

    with mock.patch.object(Sampling, "review", counted):
        TRNCG(net.parameters()).run(loss, max_iter=8)
    assert len(counts) >= 8
    assert max(reads for reads, _ in counts) <= 4, counts
    assert max(uploads for _, uploads in counts) <= 3


@pytest.mark.parametrize("workload", ["poisson-float32", "operator"])
def test_the_benchmark_builds_its_workloads_there(workload):
    torch.set_default_dtype(torch.float32)
    problem = build(workload, 0, device=DEVICE)
    assert problem.loss().device == DEVICE
    assert problem.error() > 0


def test_least_squares_samples_balances_and_resumes_there(dtype):
    net, x = mlp(1, 16, 1).to(DEVICE), torch.rand(150_000, 1).to(DEVICE)
    terms = {
        "fixed": Term(lambda x, y: net(x) - y, x, (3 * x).sin()),
        "drawn": Term(lambda x: net(x) - (3 * x).sin(), lambda n: torch.rand(n, 1).to(DEVICE)),
    }
    loss, optimizer = LeastSquares(terms, balance=True), TRNCG(net.parameters())
    first = loss.values()["fixed"]
    optimizer.run(loss, max_iter=4)
    (resumed := TRNCG(net.parameters())).load_state_dict(optimizer.state_dict())
    report = resumed.run(loss, max_iter=6)
    assert report.rows["fixed"] < len(x)
    assert report.terms["fixed"] == pytest.approx(loss.values()["fixed"], rel=1e-3)
    assert report.terms["fixed"] < first / 1000


@pytest.mark.parametrize("likelihood", [False, True])
def test_standard_errors_are_those_of_the_cpu(likelihood, dtype):
    def errors(device):
        x, layer = torch.randn(50, 3), nn.Linear(3, 1).to(device)
        x, y = x.to(device), (x[:, :1] + torch.randn(50, 1)).to(device)
        TRNCG(layer.parameters()).run(loss := lambda: (layer(x) - y).square().sum())
        ask = lambda of: covariance(loss, layer.parameters(), likelihood=likelihood, of=of)
        assert ask(None).matrix.device == x.device
        return flat([*ask(None).std, *ask(lambda: layer(x[:3])).std]).cpu()

    assert torch.allclose(*here_and_there(errors), rtol=1e-3)
