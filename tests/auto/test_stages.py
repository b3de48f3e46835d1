"""The stages that follow CG: their solves against dense matrices, and the work that they save."""

import pytest
import torch
from helpers import (
    dense_jacobian,
    mlp,
    relative_error,
    stage_coordinates,
    two_stage_regression,
    with_backward,
)
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

from experiments.bench.meters import current_point
from torch_trncg import TRNCG
from torch_trncg.auto.stages import factors
from torch_trncg.auto.stages.dense import dense_system
from torch_trncg.gauss_newton import costs, dense_choice
from torch_trncg.gauss_newton.dense_systems import KernelSystem, NormalSystem
from torch_trncg.gauss_newton.sketched_system import SketchedSystem
from torch_trncg.kronecker.coordinates import Coordinates

DAMPING = 1e-2


def physics(count):
    """Two terms, several slots a residual, and one loose parameter."""
    model, rate = mlp(2, 10, 10, 1), torch.tensor(0.3, requires_grad=True)
    x, edge = torch.randn(count, 2, requires_grad=True), torch.randn(7, 2)

    def residuals():
        (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        inner = slope[:, 0] + rate.exp() * slope[:, 1] - x[:, 0].sin()
        return torch.cat([inner, model(edge)[:, 0] - 1])

    return [*model.parameters(), rate], residuals


@pytest.mark.parametrize("formed", [True, False])
@pytest.mark.parametrize("decay", [0.0, 0.02])
@pytest.mark.parametrize(
    ("kind", "count", "tolerance"),
    [(KernelSystem, 30, 1e-8), (NormalSystem, 400, 1e-8), (SketchedSystem, 400, 0.1)],
)
def test_steps_and_corrections_solve_their_equations(
    kind, count, tolerance, decay, formed, monkeypatch
):
    monkeypatch.setattr(dense_choice, "is_worth_forming", lambda _: formed)
    if kind is SketchedSystem:
        monkeypatch.setattr(dense_choice, "sketch_cost", lambda *_: 0.0)
    parameters, residuals = physics(count)
    before = residuals()
    J = dense_jacobian(before, parameters)

    def loss():
        penalty = decay * sum(p.square().sum() for p in parameters) if decay else 0
        return (residuals().square().sum() + penalty) / 2

    with current_point(loss, parameters) as point:
        model, g = point.curvature(), point.gradient
        height = 140 if kind is SketchedSystem else 10**6
        system = dense_system(point, model, stage_coordinates(point, model), height, narrow=False)
        assert type(system) is kind
        assert system.factor(DAMPING)
        W = torch.stack([system.coordinates.expand(unit) for unit in torch.eye(len(g))], 1)
        shift = decay * W.T @ W + DAMPING * torch.eye(len(g))
        root = torch.linalg.cholesky(W.T @ J.T @ J @ W + shift)

        def error(found, right_side):
            """In the norm of the matrix, which is the one that counts for a step."""
            return relative_error(root.T @ found, -torch.linalg.solve(root, right_side))

        assert error(system.step(), W.T @ g) < tolerance
        step = system.step() / 2
        trial = point.moved_by(W @ step)
        with torch.enable_grad():
            change = (residuals() - before).detach()
        expected = W.T @ (g / 2 + J.T @ change) + shift @ step
        assert error(system.correction(trial, step, 0.5), expected) < tolerance


@pytest.mark.parametrize("damping", [1.0, 1e-3])
def test_a_sketch_counts_the_eigenvalues_above_the_damping(damping, monkeypatch):
    monkeypatch.setattr(dense_choice, "sketch_cost", lambda *_: 0.0)
    model, x = mlp(2, 20, 20, 1), 2 * torch.randn(600, 2)
    spectrum = torch.linalg.svdvals(dense_jacobian(model(x), model.parameters())) ** 2
    with current_point(lambda: model(x).square().sum() / 2, model.parameters()) as point:
        curvature = point.curvature()
        system = curvature.dense(point.gradient, Coordinates.plain(curvature.layout, point.x), 300)
        assert system.factor(damping)
        assert system.rank() == pytest.approx(float((spectrum / (spectrum + damping)).sum()), 0.3)


def test_many_residuals_are_sketched_and_still_reach_high_accuracy(monkeypatch):
    model, x, heights = mlp(2, 40, 40, 1), torch.rand(3000, 2), []
    y, count = torch.sin(4 * x[:, :1]) * x[:, 1:], costs.sketch_cost
    monkeypatch.setattr(dense_choice, "NormalSystem", None)
    monkeypatch.setattr(dense_choice, "sketch_cost", lambda *a: heights.append(a[-1]) or count(*a))
    report = TRNCG(model.parameters()).run(lambda: (model(x) - y).square().mean(), max_iter=25)
    assert report.loss < 1e-10
    assert max(heights) < 1000


def test_stretched_coordinates_save_steps(monkeypatch):
    def steps():
        torch.manual_seed(0)
        model, loss = two_stage_regression()
        return TRNCG(model.parameters()).run(loss, callback=lambda r: r.loss < 1e-7).iterations

    stretched = steps()
    monkeypatch.setattr(Coordinates, "stretched", lambda self: self)
    assert stretched < 0.8 * steps()


def test_few_samples_of_many_inputs_are_not_fitted_in_stretched_coordinates(monkeypatch):
    def held_out_error():
        torch.manual_seed(0)
        model, x = mlp(8, 32, 32, 1), torch.randn(1400, 8)
        y = torch.sin(x[:, :1]) + x[:, 1:2] * x[:, 2:3] / 4
        TRNCG(model.parameters()).run(
            lambda: (model(x[:400]) - y[:400]).square().mean(), callback=lambda r: r.loss < 1e-9
        )
        return relative_error(model(x[400:]).detach(), y[400:])

    error = held_out_error()
    monkeypatch.setattr(factors, "_RESIDUALS_A_WEIGHT", 0)
    assert error < held_out_error() / 2


def test_the_first_batches_of_a_classifier_do_not_blow_up_its_weights(monkeypatch):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))

    def norm_after_three_batches():
        torch.manual_seed(0)
        model = mlp(64, 32, 10)
        optimizer = TRNCG(model.parameters())
        for x, y in zip((images[:300] / 16).split(100), labels[:300].split(100), strict=True):
            optimizer.step(lambda x=x, y=y: cross_entropy(model(x), y))
        return parameters_to_vector(model.parameters()).norm()

    norm = norm_after_three_batches()
    monkeypatch.setattr(factors, "_RESIDUALS_A_WEIGHT", 0)
    assert norm < norm_after_three_batches() / 2


def test_a_sketch_that_outgrows_its_worth_is_given_up(monkeypatch):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    model, x, y = mlp(64, 32, 10), images[:1200] / 16, torch.eye(10)[labels[:1200]]
    monkeypatch.setattr(dense_choice, "NormalSystem", None)
    report = TRNCG(model.parameters()).run(lambda: (model(x) - y).square().mean(), max_iter=25)
    assert report.loss < 1e-3


def classifier():
    torch.manual_seed(0)
    model, x = mlp(40, 60, 8), torch.randn(1500, 40) * torch.logspace(0, -1.5, 40)
    y = (nn.Linear(40, 8)(x) + 0.02 * torch.randn(1500, 8)).argmax(1)

    def loss():
        return cross_entropy(model(x), y) + 1e-5 * sum(p.square().sum() for p in model.parameters())

    return model, loss


def test_a_classifier_with_no_dense_stage_beats_lbfgs_on_two_thirds_of_the_gradients():
    model, loss = classifier()
    optimizer = TRNCG(model.parameters(), memory_limit=2**24)
    ours = optimizer.run(loss, callback=lambda r: r.closure_evals + r.hvps > 150)
    assert ours.curvature == "quasi-newton (kronecker)"
    model, loss = classifier()
    budget = 3 * (ours.closure_evals + ours.hvps) // 2
    peer = torch.optim.LBFGS(
        model.parameters(), max_iter=budget, max_eval=budget, line_search_fn="strong_wolfe"
    )
    peer.step(with_backward(peer, loss))
    assert ours.loss < loss().item()
