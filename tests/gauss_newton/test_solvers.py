"""The linear solvers: their solutions against dense matrices, and the work that they save."""

from dataclasses import replace

import pytest
import torch
from helpers import (
    dense_jacobian,
    direct_system,
    hard_regression,
    mlp,
    relative_error,
    stretched_coordinates,
    subproblem,
    with_backward,
)
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

from experiments.bench.meters import current_point
from experiments.problems.records import helmholtz
from torch_trncg import TRNCG
from torch_trncg.auto.steps import levenberg_marquardt
from torch_trncg.gauss_newton import merging
from torch_trncg.gauss_newton.costs import JacobianSize
from torch_trncg.gauss_newton.solvers import cholesky, sketch
from torch_trncg.gauss_newton.solvers.base import Plan
from torch_trncg.gauss_newton.solvers.choice import DirectSolvers
from torch_trncg.gauss_newton.solvers.cholesky import KernelSystem, NormalSolver, NormalSystem
from torch_trncg.gauss_newton.solvers.qr import QRSolver
from torch_trncg.gauss_newton.solvers.sketch import SketchedSystem
from torch_trncg.kronecker.coordinates import Coordinates

DAMPING = 1e-2


def always_use(monkeypatch, build):
    plan = lambda solvers, problem: Plan(1.0, 1.0, lambda: build(problem, solvers))
    monkeypatch.setattr(DirectSolvers, "cheapest", plan)


def always_sketch(monkeypatch, height):
    always_use(monkeypatch, lambda problem, own: SketchedSystem(problem, height, own.sketch))


def physics(count):
    """Two terms, several rank-one terms a residual, and one unstructured parameter."""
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
    monkeypatch.setattr(JacobianSize, "is_worth_forming", formed)
    if kind is SketchedSystem:
        always_sketch(monkeypatch, 140)
    parameters, residuals = physics(count)
    before = residuals()
    J = dense_jacobian(before, parameters)

    def loss():
        penalty = decay * sum(p.square().sum() for p in parameters) if decay else 0
        return (residuals().square().sum() + penalty) / 2

    with current_point(loss, parameters) as point:
        model, g = point.curvature(), point.gradient
        system = direct_system(point, model, stretched_coordinates(point, model))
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
        correction = system.correction(trial, step, 0.5)
        if kind is not SketchedSystem:
            assert error(correction, expected) < tolerance
            return

        def misfit(correction):
            """A sketched problem's solution nearly minimises the true one's objective."""
            return (
                J @ W @ (correction - step) + change
            ).square().sum() + correction @ shift @ correction

        least = misfit(-torch.cholesky_solve(expected[:, None], root)[:, 0])
        assert least <= misfit(correction) < 1.25 * least < misfit(0 * correction)


@pytest.mark.parametrize("damping", [1.0, 1e-3])
def test_a_sketch_counts_the_eigenvalues_above_the_damping(damping):
    solver = sketch.SketchSolver()
    model, x = mlp(2, 20, 20, 1), 2 * torch.randn(600, 2)
    spectrum = torch.linalg.svdvals(dense_jacobian(model(x), model.parameters())) ** 2
    with current_point(lambda: model(x).square().sum() / 2, model.parameters()) as point:
        curvature = point.curvature()
        problem = subproblem(point, curvature, Coordinates.plain(curvature.layout, point.x))
        system = SketchedSystem(problem, 300, solver)
        system.accept(system.solve(damping).step)
        assert solver.rank == pytest.approx(float((spectrum / (spectrum + damping)).sum()), 0.3)


def test_a_sketch_is_sized_by_the_measured_rank_and_not_by_the_factors_guess():
    """With a unit diagonal, the guess is a twelfth of 4,417 eigenvalues."""
    model, x = mlp(2, 64, 64, 1), torch.randn(4000, 2)
    with current_point(lambda: model(x).square().sum() / 2, model.parameters()) as point:
        curvature = point.curvature()
        plain = Coordinates.plain(curvature.layout, point.x)
        coordinates = replace(plain, diagonal=torch.ones_like(point.x))
        problem = replace(subproblem(point, curvature, coordinates), damping=1e-3)
        guessed, measured = (sketch.SketchSolver(rank).plan(problem) for rank in (0, 60))
        assert measured.flops < guessed.flops / 4


def test_many_residuals_are_sketched_and_still_reach_high_accuracy(monkeypatch):
    model, x, heights = mlp(2, 40, 40, 1), torch.rand(3000, 2), []
    y = torch.sin(4 * x[:, :1]) * x[:, 1:]
    monkeypatch.setattr(
        cholesky, "NormalSystem", lambda *a: heights.append(len(a[1])) or NormalSystem(*a)
    )
    monkeypatch.setattr(
        sketch, "SketchedSystem", lambda *a: heights.append(a[1]) or SketchedSystem(*a)
    )
    optimizer = TRNCG(model.parameters(), memory_limit=56 * 10**6)  # Too little for JᵀJ.
    report = optimizer.run(lambda: (model(x) - y).square().mean(), max_iter=25)
    assert report.loss < 1e-10
    assert max(heights) < 1000


def helmholtz_on_fixed_points(count, width):
    term = (problem := helmholtz(width, depth=4)).terms.terms["equation"]
    points = term.tensors[0](count)
    problem.loss = lambda: term.fn(points).square().mean()
    return problem


def test_sketched_corrections_are_exact_enough_for_the_steps_of_a_full_factor(monkeypatch):
    def steps():
        torch.manual_seed(2)
        problem = helmholtz_on_fixed_points(1200, 16)
        optimizer = TRNCG(problem.model.parameters())
        return optimizer.run(problem.loss, max_iter=80, callback=lambda r: r.loss < 1e-7).iterations

    always_use(monkeypatch, lambda problem, _: NormalSolver().plan(problem).build())
    exact = steps()
    always_sketch(monkeypatch, 880)
    assert steps() < 1.3 * exact < 80


def test_qr_solves_with_a_damping_that_a_gram_matrix_would_round_away():
    x, c = torch.linspace(0, 1, 200), torch.zeros(60, requires_grad=True)
    J, y = x[:, None] ** torch.arange(60), (20 * x).sin()
    U, sigma, _ = torch.linalg.svd(J, full_matrices=False)
    damping = 1e-21 * float(sigma[0] ** 2)
    with current_point(lambda: (J @ c - y).square().sum() / 2, [c]) as point:
        model = point.curvature()
        coordinates, scale = Coordinates.plain(model.layout, point.x), float(J.square().sum()) / 60
        problem = subproblem(point, model, coordinates, damping=damping, scale=scale)
        system = QRSolver().plan(problem).build()
        assert system.factor(damping)
        fitted = J @ system.coordinates.expand(system.step())
    assert relative_error(fitted, U @ (sigma**2 / (sigma**2 + damping) * (U.T @ y))) < 1e-5


def test_parallel_terms_are_merged_and_leave_the_jacobian_as_it_was(monkeypatch):
    torch.manual_seed(0)
    problem, vector, found = helmholtz_on_fixed_points(60, 8), torch.randn(265), []
    for least in (0, torch.inf):
        monkeypatch.setattr(merging, "_LEAST_ENTRIES", least)
        with current_point(problem.loss, problem.model.parameters()) as point:
            model = point.curvature()
            found.append((model.source.mapped.blocks[1][0].terms, model.product(vector)))
    assert found[0][0] == 4 < found[1][0]
    assert relative_error(found[0][1], found[1][1]) < 1e-12


@pytest.mark.parametrize("vanishing", [0, 1])
def test_a_coefficient_that_crosses_zero_does_not_inflate_the_factors(monkeypatch, vanishing):
    monkeypatch.setattr(merging, "_LEAST_ENTRIES", 0)
    torch.manual_seed(0)
    model, x = mlp(1, 8, 8, 1), torch.linspace(-1, 1, 201)[:, None].add(1e-6).requires_grad_()

    def residuals():
        u = model(x)
        terms = [u, torch.autograd.grad(u.sum(), x, create_graph=True)[0]]
        return (x * terms.pop(vanishing) + terms.pop()).flatten()

    trace = dense_jacobian(residuals(), model.parameters()).square().sum()
    with current_point(lambda: residuals().square().sum() / 2, model.parameters()) as point:
        estimate = stretched_coordinates(point, point.curvature()).scale * len(point.x)
    assert trace / 3 < estimate < 3 * trace


def test_directions_that_the_damping_hides_are_left_out_of_a_step():
    torch.manual_seed(0)
    model, x = mlp(2, 40, 40, 1), torch.rand(1500, 2)
    with current_point(
        lambda: (model(x) - x[:, :1].sin()).square().mean(), model.parameters()
    ) as point:
        curvature, steps = point.curvature(), []
        whole = stretched_coordinates(point, curvature).stretched()
        damping = 1e-2 * float(whole.diagonal.mean())
        for coordinates in (whole, few := whole.truncated(0.1 * damping)):
            system = direct_system(point, curvature, coordinates)
            assert system.factor(damping)
            steps.append(coordinates.expand(system.step()))
        assert few.layout.size < whole.layout.size / 2
        assert abs(point.gradient @ steps[1] / (point.gradient @ steps[0]) - 1) < 1e-2


def test_stretched_coordinates_save_steps(monkeypatch):
    def steps():
        torch.manual_seed(0)
        model, loss = hard_regression()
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
    monkeypatch.setattr(levenberg_marquardt, "_RESIDUALS_A_WEIGHT", 0)
    assert error < held_out_error() / 2


def test_the_first_batches_of_a_classifier_do_not_blow_up_its_weights(monkeypatch):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))

    def norm_after_three_batches():
        torch.manual_seed(0)
        model = mlp(64, 32, 10)
        optimizer = TRNCG(model.parameters(), stochastic=False)
        for x, y in zip((images[:300] / 16).split(100), labels[:300].split(100), strict=True):
            optimizer.step(lambda x=x, y=y: cross_entropy(model(x), y))
        return parameters_to_vector(model.parameters()).norm()

    norm = norm_after_three_batches()
    monkeypatch.setattr(levenberg_marquardt, "_RESIDUALS_A_WEIGHT", 0)
    assert norm < norm_after_three_batches() / 2


def test_a_sketch_that_has_become_too_costly_is_given_up(monkeypatch):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    model, x, y = mlp(64, 32, 10), images[:1200] / 16, torch.eye(10)[labels[:1200]]
    monkeypatch.setattr(cholesky, "NormalSystem", None)
    report = TRNCG(model.parameters()).run(lambda: (model(x) - y).square().mean(), max_iter=25)
    assert report.loss < 1e-3


def classifier():
    torch.manual_seed(0)
    model, x = mlp(40, 60, 8), torch.randn(1500, 40) * torch.logspace(0, -1.5, 40)
    y = (nn.Linear(40, 8)(x) + 0.02 * torch.randn(1500, 8)).argmax(1)

    def loss():
        return cross_entropy(model(x), y) + 1e-5 * sum(p.square().sum() for p in model.parameters())

    return model, loss


def test_a_classifier_with_no_direct_solver_beats_lbfgs_on_two_thirds_of_the_gradients():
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
