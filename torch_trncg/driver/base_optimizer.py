"""What both optimizer classes share: parameter groups, the saved state, and a solver."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT, StateDict

from ..bounds.reading import plain_pair, same_bounds
from ..closures.capture import Closure
from ..least_squares.terms import LeastSquares
from ..linalg.devices import algebra_device, home_of
from ..options import OPTION_NAMES, Options
from ..report import Report, Status
from ..stochastic.groups import Group
from ..stochastic.step import NAME, StochasticStep
from ..watching.history import History
from . import saving, trainers
from .batch_steps import BatchSteps
from .groups import GROUP_DEFAULTS, check_bounds, check_group, common_options, number_of
from .session import Session
from .solver import Solver
from .stochastic_groups import StochasticGroups, largest_lr
from .stochastic_migration import states_from_3
from .term_steps import TermSteps

EVALUATING = "The model holds the average, after opt.eval(). Call opt.train() before the next step."
# `torch.distributed.checkpoint` keeps only the keys that the groups have, and the run goes in this.
_PLACEHOLDER = {saving.KEY: None}


class BaseOptimizer(Optimizer):
    # The steps on terms, and the session that they belong to.
    _term_steps: tuple[Session, TermSteps] | None = None

    def _start(
        self, params: ParamsT, defaults: dict[str, Any], process_group: ProcessGroup | None
    ) -> None:
        if process_group is not None and not isinstance(process_group, ProcessGroup):
            raise TypeError(f"process_group must be a ProcessGroup or None; got {process_group!r}.")
        check_group(defaults := {**GROUP_DEFAULTS, **_PLACEHOLDER, **defaults})
        Optimizer.__init__(self, params, {**defaults, "bounds": plain_pair(defaults["bounds"])})
        self._solver, self._groups = Solver(self._options(self.param_groups)), StochasticGroups()
        self._process_group = process_group
        self._described: saving.Description = self._describe()
        self._session: Session | None = None
        trained = (p for p in self._parameters() if p.requires_grad and not is_lazy(p))
        self._solver.options.check_size(sum(p.numel() for p in trained))

    @property
    def done(self) -> bool:
        """Whether the status is final: further steps on this loss would do nothing."""
        return self._solver.done

    @property
    def report(self) -> Report:
        """A record of the current point."""
        report = self._solver.report()
        if report.curvature != NAME:
            return report
        step_length, grad_norm = self._stochastic().measure()
        is_unread = math.isnan(report.grad_norm) and not math.isnan(grad_norm)
        return replace(
            report, step_length=step_length, grad_norm=grad_norm if is_unread else report.grad_norm
        )

    @property
    def history(self) -> History:
        """A row for each accepted iteration since this optimizer was made or loaded."""
        return self._solver.history

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):
            check_group(param_group)
        # Once the optimizer exists, a new group joins the options that are in force.
        started = hasattr(self, "_solver")
        inherited = {name: self.param_groups[0][name] for name in OPTION_NAMES} if started else {}
        super().add_param_group({**inherited, **param_group} if started else param_group)
        try:
            options = self._options(self.param_groups)
            check_bounds(self.param_groups[-1], len(self.param_groups) - 1, options)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> StateDict:
        """The usual dictionary, and the run under the key "trncg", where no dtype is recast."""
        if [shape for shape, _, _ in self._describe()] != [own[0] for own in self._described]:
            self._note_changes()
        with self.register_state_dict_post_hook(self._add_run, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Take up a saved run. If the state does not fit, the optimizer stays as it was."""
        loaded, bounds = [], [group.get("bounds") for group in self.param_groups]

        def validate(_: Optimizer, given: StateDict) -> StateDict:
            final = saving.moved_out_of_group(given)
            run = saving.unpack(final, self._describe(), self._device())
            self._options([{**self.defaults, **group} for group in final["param_groups"]])
            loaded.append((run, saving.parameter_states(final, self.param_groups)))
            # PyTorch would round the states to their parameters' dtypes.
            return {**final, "state": {}}

        def adopt(_: Optimizer) -> None:
            for group, own in zip(self.param_groups, bounds, strict=True):
                # A state with no bounds keeps this optimizer's. Equal ones stay the user's tensors.
                if group.get("bounds") is None or same_bounds(group["bounds"], own):
                    group["bounds"] = own
            self._solver.options = self._options(self.param_groups)
            run, states = loaded[0]
            self.state.update(states)
            self._adopt(run)
            self._session, self._solver.history = None, History()

        # As the last hook before loading and the first after it, these see what users' hooks do.
        with (
            self.register_load_state_dict_pre_hook(validate),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """The state for a copy. It lacks the process group, so it is local unless it runs DDP."""
        return {**super().__getstate__(), saving.KEY: self._packed()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != saving.KEY})
        for group in self.param_groups:
            for name, default in {**asdict(Options()), **GROUP_DEFAULTS, **_PLACEHOLDER}.items():
                group.setdefault(name, default)
                self.defaults.setdefault(name, default)
        if saving.KEY in state:
            described, device = state[saving.KEY]["parameters"], self._device()
            self._solver = Solver(self._options(self.param_groups))
            self._adopt(saving.unpack(state, described, device))
            self._process_group, self._session, self._groups = None, None, StochasticGroups()

    def _adopt(self, run: saving.Run) -> None:
        self._solver.state, self._described, progress = run.state, run.description, run.progress
        if run.old_stochastic:
            trained = [
                p for p, own in zip(self._parameters(), run.description, strict=True) if own[2]
            ]
            states, progress = states_from_3(run.old_stochastic, trained)
            for parameter, state in states.items():
                self.state[parameter].update(state)
        self._solver.stochastic = StochasticStep(self.state, progress)

    def _packed(self) -> dict[str, Any]:
        (stochastic := self._stochastic()).measure()
        return saving.pack(saving.Run(self._solver.state, self._described, stochastic.progress))

    def _add_run(self, _: Optimizer, state_dict: StateDict) -> None:
        state_dict[saving.KEY] = self._packed()
        if trainers.called_from(trainers.CHECKPOINTS):
            saving.move_into_group(state_dict)

    def _parameters(self) -> list[Tensor]:
        # A tied weight may be listed twice.
        return list({id(p): p for group in self.param_groups for p in group["params"]}.values())

    def _is_trained(self, parameter: Tensor) -> bool:
        return parameter.requires_grad

    def _trained(self) -> list[Tensor]:
        """What exact steps move. A group with `lr=0` is held as if it were frozen."""
        held = {id(p) for g in self.param_groups if not number_of(g, "lr") for p in g["params"]}
        return [p for p in self._parameters() if self._is_trained(p) and id(p) not in held]

    def _stochastic(self) -> StochasticStep:
        """The stochastic step, on `state`, which programs may replace."""
        self._solver.stochastic.states = self.state
        return self._solver.stochastic

    def _stochastic_groups(self) -> list[Group]:
        state = self._solver.state
        state.largest_lr = max(state.largest_lr, largest_lr(self.param_groups))
        return self._groups.of(self.param_groups, state.largest_lr, self._solver.options.sign)

    def _device(self) -> torch.device:
        trained = [p for p in self._parameters() if self._is_trained(p)]
        return algebra_device(home_of(trained or self._parameters()))

    def _names(self, parameters: Sequence[Tensor]) -> list[str]:
        names = {id(p): f"parameter {number}" for number, p in enumerate(self._parameters())}
        for group in self.param_groups:
            names.update(zip(map(id, group["params"]), group.get("param_names", ()), strict=False))
        return [names[id(p)] for p in parameters]

    def _describe(self) -> saving.Description:
        trained = set(map(id, self._trained()))
        return [
            ([] if is_lazy(p) else list(p.shape), str(p.dtype), id(p) in trained)
            for p in self._parameters()
        ]

    def _note_changes(self) -> None:
        """Follow what users do between steps: frozen layers, new groups, casts and options."""
        solver, before = self._solver, self._solver.options
        options, described = self._options(self.param_groups), self._describe()
        same_problem = described == self._described and options.sign == before.sign
        if not same_problem or options.method != before.method:
            solver.restart()
            self._described, self._session = described, None
        if options != solver.options:
            solver.options, self._session = options, None
            solver.stop(Status.RUNNING)

    def _synchronize(self) -> Session:
        self._note_changes()
        trained = self._trained()
        if self._session is None or not self._session.covers(trained):
            limit, names = self._solver.options.memory_limit, self._names(trained)
            self._session = Session(trained, limit, names, self._process_group)
            device, state = self._session.parameters.device, self._solver.state
            if (last := state.shown or state.current) and last.x.device != device:
                self._solver.restart()
            self._solver.options.check_size(self._session.parameters.size)
        self._session.follow(self.param_groups, self._solver.options)
        self._solver.stochastic, self._session.groups = (
            self._stochastic(),
            self._stochastic_groups(),
        )
        return self._session

    def _steps_on(self, loss: Closure) -> Any:
        """`TermSteps` or `BatchSteps`. Both have `step`, `lbfgs_step` and `finish`."""
        session = self._synchronize()
        if not isinstance(loss, LeastSquares):
            return BatchSteps(session, self._solver)
        session.require_exact_steps()
        if self._term_steps is None or self._term_steps[0] is not session:
            self._term_steps = session, TermSteps(session, self._solver)
        return self._term_steps[1]

    def _options(self, groups: Sequence[Mapping[str, Any]]) -> Options:
        return common_options(groups)

    def _step_on(self, closure: Closure, step: Callable[[Closure], Any]) -> Any:
        """Check the closure, and take this step on it. With every `lr` at 0, only call it."""
        trainers.check_deepxde(closure, self.param_groups)
        if self._solver.state.batches.is_evaluating:
            raise RuntimeError(EVALUATING)
        closure = trainers.adapted(closure)
        with suppress(trainers.SkippedBatch):
            if self._parameters() and any(number_of(group, "lr") for group in self.param_groups):
                return step(closure)
            if isinstance(closure, LeastSquares):
                return None
            with torch.enable_grad():
                loss = closure()
            return loss.detach() if isinstance(loss, Tensor) else loss
        return None
