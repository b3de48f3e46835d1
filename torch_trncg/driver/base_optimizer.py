"""What both optimizer classes share: parameter groups, the saved state, and a solver."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT, StateDict

from ..bounds.reading import plain_pair, same_bounds
from ..closures.capture import Closure
from ..closures.refusals import HOW_TO_WRITE
from ..least_squares.terms import LeastSquares
from ..linalg.devices import algebra_device, home_of
from ..options import OPTION_NAMES, Options
from ..report import Report, Status
from ..watching.history import History
from . import saving, trainers
from .batch_steps import BatchSteps
from .groups import check_bounds, check_group, common_options
from .session import Session
from .solver import Solver
from .term_steps import TermSteps

NO_CLOSURE = (
    "A step evaluates the loss several times, so it needs a closure and cannot work with "
    "GradScaler: drop the scaler, and use bfloat16 autocast or float32. For gradient "
    f"accumulation, use torch_trncg.chunked. {HOW_TO_WRITE}"
)
MISSING_CONSTANTS = (
    "was not given this DeepXDE model's external_trainable_variables, so they stay as they are. "
    "Add them to its parameters, or use torch_trncg.compat.from_deepxde."
)


class BaseOptimizer(Optimizer):
    # The steps on terms, and the session that they belong to.
    _term_steps: tuple[Session, TermSteps] | None = None

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Makes GradScaler hand its call on, so that `step` can say why it cannot work."""
        return trainers.called_from("torch.amp.grad_scaler")

    def _start(
        self, params: ParamsT, defaults: dict[str, Any], process_group: ProcessGroup | None
    ) -> None:
        if process_group is not None and not isinstance(process_group, ProcessGroup):
            raise TypeError(f"process_group must be a ProcessGroup or None; got {process_group!r}.")
        Optimizer.__init__(self, params, {**defaults, "bounds": plain_pair(defaults["bounds"])})
        self._solver = Solver(self._options(self.param_groups))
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
        return self._solver.report()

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
        self._note_changes()
        with self.register_state_dict_post_hook(self._add_run, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Take up a saved run. If the state does not fit, the optimizer stays as it was."""
        loaded, bounds = [], [group.get("bounds") for group in self.param_groups]

        def validate(_: Optimizer, given: StateDict) -> StateDict:
            final = saving.moved_out_of_group(given)
            loaded.append(saving.unpack(final, self._describe(), self._device()))
            self._options([{**self.defaults, **group} for group in final["param_groups"]])
            return final

        def adopt(_: Optimizer) -> None:
            for group, own in zip(self.param_groups, bounds, strict=True):
                # A state with no bounds keeps this optimizer's. Equal ones stay the user's tensors.
                if group.get("bounds") is None or same_bounds(group["bounds"], own):
                    group["bounds"] = own
            self._solver.options = self._options(self.param_groups)
            self._solver.state, self._described = loaded[0]
            self._session, self._solver.history = None, History()

        # As the last hook before loading and the first after it, these see what users' hooks do.
        with (
            self.register_load_state_dict_pre_hook(validate),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """The state for a copy. It lacks the process group, so it is local unless it runs DDP."""
        run = saving.pack(self._solver.state, self.report, self._described)
        return {**super().__getstate__(), saving.KEY: run}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != saving.KEY})
        for group in self.param_groups:
            for name, default in asdict(Options()).items():
                group.setdefault(name, default)
            group.setdefault("weight_decay", 0.0)
        if saving.KEY in state:
            described, device = state[saving.KEY]["parameters"], self._device()
            run, self._described = saving.unpack(state, described, device)
            self._solver = Solver(self._options(self.param_groups), run)
            self._process_group, self._session = None, None

    def _add_run(self, _: Optimizer, state_dict: StateDict) -> None:
        state_dict[saving.KEY] = saving.pack(self._solver.state, self.report, self._described)
        if trainers.called_from(trainers.CHECKPOINTS):
            saving.move_into_group(state_dict)

    def _parameters(self) -> list[Tensor]:
        # A tied weight may be listed twice.
        return list({id(p): p for group in self.param_groups for p in group["params"]}.values())

    def _is_trained(self, parameter: Tensor) -> bool:
        return parameter.requires_grad

    def _device(self) -> torch.device:
        trained = [p for p in self._parameters() if self._is_trained(p)]
        return algebra_device(home_of(trained or self._parameters()))

    def _names(self, parameters: Sequence[Tensor]) -> list[str]:
        names = {id(p): f"parameter {number}" for number, p in enumerate(self._parameters())}
        for group in self.param_groups:
            names.update(zip(map(id, group["params"]), group.get("param_names", ()), strict=False))
        return [names[id(p)] for p in parameters]

    def _describe(self) -> saving.Description:
        return [
            ([] if is_lazy(p) else list(p.shape), str(p.dtype), self._is_trained(p))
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
        trained = [p for p in self._parameters() if self._is_trained(p)]
        if self._session is None or not self._session.covers(trained):
            limit, names = self._solver.options.memory_limit, self._names(trained)
            self._session = Session(trained, limit, names, self._process_group)
            device, state = self._session.parameters.device, self._solver.state
            if (last := state.shown or state.current) and last.x.device != device:
                self._solver.restart()
            self._solver.options.check_size(self._session.parameters.size)
        self._session.follow(self.param_groups, self._solver.options)
        return self._session

    def _steps_on(self, loss: Closure) -> Any:
        """`TermSteps` or `BatchSteps`. Both have `step`, `lbfgs_step` and `finish`."""
        session = self._synchronize()
        if not isinstance(loss, LeastSquares):
            return BatchSteps(session, self._solver)
        if self._term_steps is None or self._term_steps[0] is not session:
            self._term_steps = session, TermSteps(session, self._solver)
        return self._term_steps[1]

    def _options(self, groups: Sequence[Mapping[str, Any]]) -> Options:
        return common_options(groups)

    def _checked(self, closure: Closure | None) -> Closure:
        scaled = vars(self).pop("found_inf", None) is not None
        vars(self).pop("grad_scale", None)
        if closure is None or scaled:
            raise TypeError(NO_CLOSURE)
        if trainers.lacks_constants(closure, self._parameters):
            self._solver.state.checks.warn("constants", MISSING_CONSTANTS, stacklevel=5)
        return trainers.adapted(closure)
