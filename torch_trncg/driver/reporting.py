"""The report of a run's state."""

import math

from ..methods.region import Region
from ..methods.state import RegionState
from ..methods.trace import TraceRegion
from ..options import Options
from ..report import MANY_ROWS, PSEUDO_TIME, Report, Status, message_of
from .state import State


def report_of(state: State, options: Options, *, keeps_changing: bool) -> Report:
    method, current = state.method, state.shown or state.current
    if current is None and state.loaded_report and not state.batches.is_on:
        return state.loaded_report
    region = TraceRegion if options.method == "trace" else Region
    value, grad_norm = (current.value, current.grad_norm) if current else (math.nan, math.nan)
    if state.batches.is_on:
        value, grad_norm = state.batches.loss, state.batches.grad_norm
    note, has_rows = method.curvature_note, state.sample.terms or state.batches.is_on
    if state.auto.reader.has_many_rows and not (has_rows or keeps_changing):
        note = f"{note} {MANY_ROWS}".strip()
    inertias = {own.name: own.inertia for own in state.sample.terms if own.inertia}
    return Report(
        status=state.status,
        converged=state.status is Status.CONVERGED,
        message=message_of(state.status, f"{state.detail} {PSEUDO_TIME * bool(inertias)}".strip()),
        loss=math.nan if math.isnan(value) else options.sign * value,
        grad_norm=grad_norm,
        min_eigenvalue=method.findings.min_eigenvalue,
        grad_tol=options.grad_tol or method.findings.grad_tol,
        curvature_tol=options.given_curvature_tol or method.findings.curvature_tol,
        radius=method.region.radius or region(options, RegionState()).initial,
        **vars(state.counts),
        curvature=method.curvature or "none yet",
        curvature_note=note,
        terms={term.name: term.value for term in state.terms} or None,
        rows={term.name: term.rows for term in state.terms} or None,
        factors={term.name: term.factor for term in state.terms if term.factor} or None,
        inertias=inertias or None,
    )
