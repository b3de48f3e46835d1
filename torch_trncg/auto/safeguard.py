"""Algorithm 4 as `auto` runs it: in the problem's own units, unless the user gave a tolerance."""

import math
from dataclasses import replace

from ..linalg.vectors import norm
from ..methods.base import Context, Outcome
from ..methods.newton_cg import NewtonCG
from ..methods.oracle import Oracle
from ..methods.tolerances import Tolerances
from ..methods.trust_region import STILL_CURVED, status_of
from ..objectives.point import Point
from ..units.sizes import FEW
from .rescaling import View, in_own_units


def safeguard_step(point: Point, context: Context) -> Outcome:
    """One iteration of Algorithm 4."""
    view = _view(point, context)
    return _restated(NewtonCG(view.context).iterate(view.point), view, context)


def optimality(point: Point, context: Context) -> Outcome:
    """The termination tests of Algorithm 4, on the gradient and the curvature, with no step."""
    view = _view(point, context)
    return _restated(_tested(view.point, view.context), view, context)


def _view(point: Point, context: Context) -> View:
    if context.options.given_curvature_tol:
        return View(point, context)
    point.objective.check_products(point)
    return in_own_units(point, context)


def _tested(point: Point, context: Context) -> Outcome:
    tolerances = Tolerances.at(point, context, 1.0)
    return status_of(point, context, Oracle(point, context, tolerances.curvature, None), tolerances)


def _restated(outcome: Outcome, view: View, context: Context) -> Outcome:
    view.restate_findings()
    point, findings = outcome.point.original, context.state.findings
    small, smallest = point.grad_norm <= (findings.grad_tol or 0.0), findings.min_eigenvalue or 0.0
    if outcome.detail == STILL_CURVED and small and view.point is not point:
        # Near a degenerate minimum, rescaling magnifies a curvature that is next to nothing. A
        # true saddle is still found, by the steps that are tried before the run ends.
        outcome = _tested(point, context)
        context.state.findings.hessian_norm = findings.hessian_norm
    elif view.point is not point and len(point.x) <= FEW and smallest < 0:
        # The whole Hessian bounds the curvature more tightly than an ε_H from other units does.
        error = point.objective.product_error * norm(point.hessian()) / len(point.x) ** 0.5
        findings.curvature_tol = min(findings.curvature_tol or math.inf, error - smallest)
    return replace(outcome, point=point)
