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
from ..gauss_newton.reader import Reader
from ..objectives.autograd import Setting
from ..objectives.batch import Batch, Calling
from ..objectives.derivative_checks import check_gradient
from ..objectives.distributed import ranks_of, replica_group, share_buffers
from ..objectives.opening import open_objective
from ..objectives.point import Point
from ..objectives.ranks import Ranks
from ..options import Options
from ..report import OUTSIDE, Status
from .groups import BoundsCache, decays_of, groups_of, pairs_of
from .lbfgs_options import LBFGSOptions
from .solver import Solver
from .termination import LBFGSRule, StoppingRule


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
        self._ranks: Ranks | None = None
        # Of the last step's first evaluation: what the closure returned, and the ranks' mean loss.
        self.returned: Any = None
        self.entry_value = math.nan
        # Of the last `lbfgs_step`: the change in x, and the gradient before it.
        self.last_move = self.parameters.zeros(), self.parameters.zeros()
        # Takes a snapshot of the buffers of the modules that the closure last ran.
        self.buffers_now: Callable[[], Callable[[], None]] = lambda: lambda: None
        self.box: Box | None = None
        self._bounds = BoundsCache()

    @classmethod
    def of(cls, params: Any, bounds: Any, options: Options) -> "Session":
        """A session for a function that is given the parameters without an optimizer."""
        groups, given = groups_of(params, bounds)
        every = {id(p): p for group in groups for p in group["params"]}
        names = {key: given.get(key, f"parameter {number}") for number, key in enumerate(every)}
        trained = [p for p in every.values() if p.requires_grad]
        session = cls(trained, options.memory_limit, [names[id(p)] for p in trained])
        session.follow(groups, options)
        return session

    @property
    def is_outside(self) -> bool:
        return self.box is not None and bool(self.box.excludes(self.parameters.read()).any())

    def follow(self, groups: Sequence[dict[str, Any]], options: Options) -> None:
        """Read the groups' bounds and weight decay, which users may edit between steps."""
        self.parameters.decays = decays_of(groups, self.parameters.parameters)
        self.bound(pairs_of(groups, self.parameters.parameters), options)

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

    def step(self, solver: Solver, closure: Closure, iterations: int, limits: Limits) -> Any:
        """Up to this many iterations on one fixed function. Returns the closure's first result."""
        with self.entered(solver, closure, self.group) as (point, model_state):
            point.objective.budget.limits = limits
            _iterate(solver, point, model_state, StoppingRule(iterations), math.inf)
        share_buffers(model_state.replicated)
        return self.returned

    def lbfgs_step(
        self, solver: Solver, closure: Closure, options: LBFGSOptions, until: float = math.inf
    ) -> float | None:
        """Take a step of `LBFGS`. Returns the share of the budget used, or None if idle.

        It ends sooner, after the iteration in which the run's work reaches `until`.
        """
        with self.entered(solver, closure, self.group, options) as (point, model_state):
            model_state.keep(point.x, point.derivative)
            share, start, gradient = None, point.x, point.derivative.vector
            if not solver.done and options.max_iter > 0:
                certifies = solver.options.requests_certificate
                rule = LBFGSRule(options, solver.state.lbfgs, point, certifies=certifies)
                point = _iterate(solver, point, model_state, rule, until)
                is_paused = solver.state.work.total >= until
                share = rule.finish(done=solver.done or rule.is_settled or is_paused)
            self.last_move = point.x - start, gradient
            # Scripts read what the closure stored, so its last call is at the result.
            if not point.was_last_call:
                point.objective.evaluate(point.x, first_order=True)
        share_buffers(model_state.replicated)
        return share

    @contextmanager
    def batch(self, solver: Solver, closure: Closure, calling: Calling) -> Iterator[Batch]:
        """The batch of a stochastic step. The model ends at the point kept, or untouched."""

        def ranks(has_failed: bool) -> Ranks | None:
            module, flat = model_state.replicated, self.parameters
            group = self.group or (module and module.process_group)
            group = group or (replica_group(flat.parameters) if has_failed else None)
            self._ranks = Ranks.without_limits(group, flat.device) if group else None
            return self._ranks

        with self._around(
            solver, closure, follows_grad=True, replays=not calling.is_plain
        ) as model_state:
            yield (batch := Batch(closure, model_state, calling, solver.state.counts, ranks))
            self.returned = batch.returned
        share_buffers(model_state.replicated)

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
        """The current point, for a test that changes nothing. Old gradients are put aside."""
        grads = self.parameters.grads()
        try:
            self.parameters.set_grads([None] * len(grads))
            with self.entered(solver, closure, group) as (point, _):
                yield point
        finally:
            self.parameters.set_grads(grads)

    @contextmanager
    def entered(
        self,
        solver: Solver,
        closure: Closure,
        group: ProcessGroup | None,
        lbfgs: LBFGSOptions | None = None,
    ) -> Iterator[tuple[Point, ModelState]]:
        """The current point. On leaving, the model is at the last point kept, or untouched."""
        state = solver.state
        with self._around(solver, closure, follows_grad=lbfgs is not None) as model_state:
            # With the kernels of the last evaluation, the same data gives the same bits.
            model_state.unfuse(not (state.current and state.current.fused))
            budget = solver.budget(lbfgs.max_eval, lbfgs.history_size) if lbfgs else solver.budget()
            setting = Setting(model_state, budget, state.checks, self._reader)
            point, local = open_objective(closure, setting, group)
            self.returned, self.entry_value = local.returned, point.value
            self._ranks = ranks_of(objective := point.objective)
            solver.enter(point)
            # A check that takes under 0.1 s is made at once, so that its warning comes early.
            is_quick = budget.in_gradients(6e9) >= CHECK_WORK
            if is_quick and objective.check_due and not (lbfgs or solver.done):
                objective.check_products(point)
            yield point, model_state

    @contextmanager
    def _around(self, solver: Solver, closure: Closure, **how: bool) -> Iterator[ModelState]:
        if not callable(closure):
            raise TypeError(
                f"The closure must be a function, not {type(closure).__name__}. {HOW_TO_WRITE}"
            )
        if torch.is_inference_mode_enabled():
            raise RuntimeError("A step needs gradients. Call it outside torch.inference_mode().")
        state = ModelState(self.parameters, solver.options.sign, self.box, **how)
        with torch.no_grad(), solver.history._timed(), state:
            self.buffers_now = state.replay.buffers_now
            yield state

    def mean_over_ranks(self, value: float) -> float:
        if self._ranks is None:
            return value
        vector = torch.tensor([value], dtype=torch.float64, device=self.parameters.device)
        self._ranks.average_in_place(vector)
        return float(vector)

    def any_rank(self, flag: bool) -> bool:
        return self.mean_over_ranks(flag) > 0


def _iterate(
    solver: Solver, point: Point, model_state: ModelState, rule: StoppingRule, until: float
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
    if not was_done and solver.state.status in (Status.SETTLED, Status.STALLED):
        check_gradient(point, solver.state.method.start_value)
    model_state.keep(point.x, point.derivative)
    return point
