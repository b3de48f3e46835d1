"""Check a run on differential equations for a false solution: cure it, or end with `SUSPECT`."""

import math
from dataclasses import replace

from ..least_squares.suspicion import Finding, examine
from ..report import MESSAGES, Status
from .sampling import Sampling
from .solver import Solver

# The first check follows this many iterations. The next come whenever the work has doubled.
_FIRST = 8

_BETWEEN = (
    "The term {name!r} holds on its points and not between them, least of all near ({where})."
)
_UNBALANCED = (
    "The residual of the term {name!r} is {imbalance:.2g} times its derivatives, and largest near "
    "({where})."
)
_SCALES = (
    "The problem is unsolved, and the network's numbers are far from 1. Use balance=True, and "
    "inside the model {scales}."
)
_MORE_POINTS = "Give it a sampler, or more points."
_ADD_FIELD = "Pass field= to its Term, or write it as a system of first order in time."
_HAS_FIELD = "Check the sign of any field, or try a shorter interval or a larger network."


def after_iteration(solver: Solver, sampling: Sampling) -> None:
    """Make a check if one is due, or if the iteration has ended the run."""
    state = solver.state
    if not any(own.cost.derivatives for own in state.sample.terms):
        return
    checks = state.sample.checks
    work = checks.work + sampling.objective.flops(state.sample)
    checks = replace(checks, iterations=checks.iterations + 1, work=work)
    state.sample = sample = replace(state.sample, checks=checks)
    is_due = solver.done or (checks.iterations >= _FIRST and work >= checks.due)
    if not is_due or (found := _examine(solver, sampling)) is None:
        return
    state.sample = replace(sample, checks=checks.after(found.imbalance))
    if sample.phase:
        return
    is_stuck = found.fails and (solver.done or checks.is_level(found.imbalance))
    has_risen = found.fails and any(found.imbalance > last for last in checks.imbalances[-1:])
    # A residual above all the derivatives shows a network that stays at an unstable state.
    is_unstable = found.imbalance > 1 and not solver.done
    needs_field = is_stuck or has_risen or is_unstable or (found.fails and found.has_gap)
    finds_field = needs_field and bool(found.masses) and not sample.has_fields
    fills = found.fails and found.can_fill
    if fills or finds_field:
        remedies = found.masses if finds_field else (), found.name if fills else None
        sampling.begin_again(*remedies, is_early=checks.iterations <= 2 * _FIRST and not fills)
    # Without a cause that is known, a loss that is level may yet fall.
    elif is_stuck and (solver.done or sample.has_fields or found.has_gap or found.scales):
        sampling.show_all_rows()
        solver.stop(Status.SUSPECT, _explanation(found, has_fields=sample.has_fields))


def after_run(solver: Solver, sampling: Sampling) -> None:
    """Check a run that a limit or a callback has ended. After `SUSPECT` the next call goes on."""
    state = solver.state
    sample, checks = state.sample, state.sample.checks
    is_open = checks.imbalances and not (solver.done or state.status is Status.SUSPECT)
    if is_open and (found := _examine(solver, sampling)) and found.fails:
        # An equation in time that needed pseudo-time is false from where it first fails to hold.
        has_cause = found.has_gap or found.scales or (found.masses and sample.has_fields)
        if has_cause or checks.is_level(found.imbalance):
            texts = _explanation(found, has_fields=sample.has_fields), MESSAGES[state.status]
            solver.stop(Status.SUSPECT, " ".join([*texts, state.detail]).strip())
    state.sample = replace(sample, checks=replace(checks, goes_on=state.status is Status.SUSPECT))


def resume(solver: Solver) -> None:
    """Take back the `SUSPECT` with which `run` has returned."""
    sample = solver.state.sample
    if sample.checks.goes_on:
        solver.state.sample = replace(sample, checks=replace(sample.checks, goes_on=False))
        solver.stop(Status.RUNNING)


def _examine(solver: Solver, sampling: Sampling) -> Finding | None:
    state, sampling.evaluator.deadline = solver.state, math.inf
    values = [term.value for term in state.terms]
    return examine(sampling.objective, state.sample, values, sampling.best, sampling.first)


def _explanation(found: Finding, *, has_fields: bool) -> str:
    if found.scales:
        parts = [_SCALES]
    elif found.has_gap:
        parts = [_BETWEEN, _MORE_POINTS]
    else:
        parts = [_UNBALANCED, _HAS_FIELD if has_fields else _ADD_FIELD]
    return " ".join([*parts, "See docs/hard-equations.md."]).format(**vars(found))
