"""Bind a solver to parameters and closures, one step at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from ..bounds.box import Box
from ..bounds.reading import Pair
from ..budget import CHECK_WORK, LimitReached, Limits, Memory
from ..closures.capture import Closure
from ..closures.model_state import ModelState
from ..closures.parameters import Parameters
from ..closures.refusals import HOW_TO_WRITE
from ..closures.statistics import BatchNorm
from ..gauss_newton.reader import Reader
from ..objectives.autograd import Setting
from ..objectives.derivative_checks import is_true_gradient
from ..objectives.distributed import ranks_of, share_buffers
from ..objectives.opening import open_objective
from ..objectives.point import Point
from ..objectives.ranks import Ranks
from ..options import Options
from ..report import FALSE_GRADIENT, OUTSIDE, Status
from ..stochastic.groups import Group
from .groups import BoundsCache, decays_of, groups_of, pairs_of, refusal_of
from .lbfgs_options import LBFGSOptions
from .solver import Solver
from .termination import LBFGSRule, StoppingRule
from .trainers import metrics_of


class Session:
    """The link between a solver and the trainable parameters, while they are the same tensors."""

    def __init__(
        self,
        parameters: Sequence[Tensor],
        memory_limit: int,
        names: Sequence[str] = (),
        group: ProcessGroup | None = None,
    ) -> None:
        self.parameters, self.group = Parameters(parameters, names), group
        self._reader = Reader(self.parameters, Memory(memory_limit))
        self.ranks: Ranks | None = None
        # Of the last step's first evaluation: what the closure returned, and the ranks' mean loss.
        self.returned: Any = None
        self.entry_value = math.nan
        # Of the last `lbfgs_step`: the change in x, and the gradient before it.
        self.last_move = self.parameters.zeros(), self.parameters.zeros()
        # Takes a snapshot of the buffers of the modules that the closure last ran.
        self.buffers_now: Callable[[], Callable[[], None]] = lambda: lambda: None
        self.box: Box | None = None
        self._bounds = BoundsCache()
        # The BatchNorm layers of the last call that was watched, or None before the first.
        self.normalisations: dict[BatchNorm, None] | None = None
        # The groups as stochastic steps take them, and why exact steps cannot, if so.
        self.groups: Sequence[Group] = ()
        self.refusal = ""

    @classmethod
    def of(cls, params: Any, bounds: Any, options: Options) -> "Session":
        """A session for a function that is given the parameters without an optimizer."""
        groups, given = groups_of(params, bounds)
        every = {id(p): p for group in groups for p in group["params"]}
        names = {key: given.get(key, f"parameter {number}") for number, key in enumerate(every)}
        trained = [p for p in every.values() if p.requires_grad]
        session = cls(trained, options.memory_limit, [names[id(p)] for p in trained])
        session.follow(groups, options)
        session.require_exact_steps()
        return session

    @property
    def is_outside(self) -> bool:
        return self.box is not None and bool(self.box.excludes(self.parameters.read()).any())

    def follow(self, groups: Sequence[dict[str, Any]], options: Options) -> None:
        """Read the groups' bounds and weight decay, which users may edit between steps."""
        self.refusal = refusal_of(groups, self.parameters)
        self.parameters.decays = decays_of(groups, self.parameters.parameters)
        self.bound(pairs_of(groups, self.parameters.parameters), options)

    def require_exact_steps(self) -> None:
        if self.refusal:
            raise ValueError(self.refusal)

    def bound(self, pairs: Sequence[Pair | None], options: Options) -> None:
        """Set the bounds, from one pair for each parameter."""
        self.box = self._bounds.box(pairs, self.parameters)
        if self.box:
            options.check_bounds()

    def covers(self, parameters: Sequence[Tensor]) -> bool:
        ours = self.parameters
        same = list(map(id, parameters)) == list(map(id, ours.parameters))
        return same and [p.device for p in parameters] == ours.devices

    def start(self) -> Tensor:
        """The parameters, or the nearest point within their bounds."""
        x = self.parameters.read()
        return self.box.project(x) if self.box else x

    @contextmanager
    def working_at(self, x: Tensor | None) -> Iterator[None]:
        """Start steps from a point that the model does not hold. An error puts the model back."""
        held = self.parameters.read()
        self.parameters.load(held if x is None else x)
        try:
            yield
        except BaseException:
            if x is not None:
                self.parameters.load(held)
            raise

    def step(
        self,
        solver: Solver,
        closure: Closure,
        iterations: int,
        limits: Limits,
        on_entry: Callable[[], None] = lambda: None,
    ) -> Any:
        """Up to this many iterations on one fixed function. Returns the closure's first result."""
        with self.entered(solver, closure, self.group) as (point, model_state):
            on_entry()
            point.objective.budget.limits = limits
            iterate(solver, point, model_state, StoppingRule(iterations))
        share_buffers(model_state.replicated)
        return self.returned

    def lbfgs_step(
        self,
        solver: Solver,
        closure: Closure,
        options: LBFGSOptions,
        until: float = math.inf,
        on_entry: Callable[[], None] = lambda: None,
    ) -> float | None:
        """Take a step of `LBFGS`. Returns the share of the budget used, or None if idle.

        It ends sooner, after the iteration in which the run's work reaches `until`.
        """
        with self.entered(solver, closure, self.group, options) as (point, model_state):
            on_entry()
            model_state.keep(point.x, point.derivative)
            share, start, gradient = None, point.x, point.derivative.vector
            if not solver.done and options.max_iter > 0:
                certifies = solver.options.requests_certificate
                rule = LBFGSRule(options, solver.state.lbfgs, point, certifies=certifies)
                point = iterate(solver, point, model_state, rule, until)
                is_paused = solver.state.work.total >= until
                share = rule.finish(done=solver.done or rule.is_settled or is_paused)
            self.last_move = point.x - start, gradient
            # Scripts read what the closure stored, so its last call is at the result.
            if not point.was_last_call:
                point.objective.evaluate(point.x, first_order=True)
        share_buffers(model_state.replicated)
        return share

    def certify(self, solver: Solver, closure: Closure) -> None:
        outside = self.is_outside
        with self.unchanged(solver, closure) as point:
            if outside:
                solver.stop(Status.RUNNING, OUTSIDE)
            elif not solver.done:
                solver.certify(point)

    @contextmanager
    def unchanged(
        self, solver: Solver, closure: Closure, group: ProcessGroup | None = None
    ) -> Iterator[Point]:
        """The current point, for a test that changes nothing."""
        with self.aside(None), self.entered(solver, closure, group) as (point, _):
            yield point

    @contextmanager
    def aside(self, x: Tensor | None) -> Iterator[None]:
        """Put the gradients aside, and with an x the parameters too, until the block ends."""
        flat = self.parameters
        grads, held, returned = flat.grads(), None if x is None else flat.read(), self.returned
        try:
            flat.set_grads([None] * len(grads))
            if x is not None:
                flat.load(x)
            yield
        finally:
            if held is not None:
                flat.load(held)
            flat.set_grads(grads)
            self.returned = returned

    @contextmanager
    def entered(
        self,
        solver: Solver,
        closure: Closure,
        group: ProcessGroup | None,
        lbfgs: LBFGSOptions | None = None,
        *,
        only_looks: bool = False,
    ) -> Iterator[tuple[Point, ModelState]]:
        """The current point. On leaving, the model is at the last point kept, or untouched."""
        state = solver.state
        self.require_exact_steps()
        with self.around(solver, closure, follows_grad=bool(lbfgs or only_looks)) as model_state:
            # With the kernels of the last evaluation, the same data gives the same bits.
            model_state.unfuse(not (state.current and state.current.fused))
            budget = solver.budget(lbfgs.max_eval, lbfgs.history_size) if lbfgs else solver.budget()
            setting = Setting(model_state, budget, state.checks, self._reader)
            point, local = open_objective(closure, setting, group)
            self.returned, self.entry_value = local.returned, point.value
            self.ranks = ranks_of(objective := point.objective)
            state.batches.differentiates = local.differentiates
            state.batches.trusts_backward = local.trusts_backward
            state.batches.writes = model_state.written
            solver.enter(point)
            # A check that takes under 0.1 s is made at once, so that its warning comes early.
            is_quick = budget.in_gradients(6e9) >= CHECK_WORK
            if is_quick and objective.check_due and not (lbfgs or only_looks or solver.done):
                objective.check_products(point)
            yield point, model_state

    @contextmanager
    def around(
        self, solver: Solver, closure: Closure, *, follows_grad: bool
    ) -> Iterator[ModelState]:
        """The model's state around some calls of the closure."""
        if not callable(closure):
            raise TypeError(
                f"The closure must be a function, not {type(closure).__name__}. {HOW_TO_WRITE}"
            )
        if torch.is_inference_mode_enabled():
            raise RuntimeError("A step needs gradients. Call it outside torch.inference_mode().")
        state = ModelState(
            self.parameters, solver.options.sign, self.box, follows_grad=follows_grad
        )
        with torch.no_grad(), solver.history._timed(), state:
            self.buffers_now, self.normalisations = state.replay.buffers_now, state.normalisations
            for metric in metrics_of(closure):
                state.replay.watch_module(metric)
            yield state

    def mean_over_ranks(self, value: float) -> float:
        if self.ranks is None:
            return value
        vector = torch.tensor([value], dtype=torch.float64, device=self.parameters.device)
        self.ranks.average_in_place(vector)
        return float(vector)

    def any_rank(self, flag: bool) -> bool:
        return self.mean_over_ranks(flag) > 0


def iterate(
    solver: Solver,
    point: Point,
    model_state: ModelState,
    rule: StoppingRule,
    until: float = math.inf,
) -> Point:
    """Iterate until the rule ends the step, which it does after bounded iterations or work."""
    was_done = solver.done
    while not solver.done and rule.starts_iteration(is_sample=(was_sample := solver.is_sample)):
        try:
            previous, point = point, solver.iterate(point, rule)
        except LimitReached as limit:
            if not rule.absorbs(limit):
                raise
            break
        model_state.keep(point.x, point.derivative)
        # Where the step for a sample has failed, the ordinary ones may still succeed.
        is_stuck = point is previous and was_sample == solver.is_sample
        if is_stuck or solver.state.work.total >= until:
            break
        del previous  # It holds a graph.
    if (ending := rule.ending()) and not (solver.done or solver.state.changes):
        solver.stop(*ending)
    has_stalled = not was_done and solver.state.status in (Status.SETTLED, Status.STALLED)
    if has_stalled and not is_true_gradient(point, solver.state.method.start_value):
        solver.stop(Status.SUSPECT, FALSE_GRADIENT)
    model_state.keep(point.x, point.derivative)
    return point
