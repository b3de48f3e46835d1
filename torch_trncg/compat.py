"""`LBFGS`: the whole contract of `torch.optim.LBFGS`, over this package's solver.

    from torch_trncg.compat import LBFGS

For a library that builds its own optimizer, set `torch.optim.LBFGS = LBFGS` before importing it.
`from_deepxde` gives the loss of a DeepXDE model as a `LeastSquares`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.lbfgs import LBFGS as _Original
from torch.optim.optimizer import Optimizer, ParamsT, StateDict

from .closures.capture import Closure
from .closures.refusals import HOW_TO_WRITE
from .driver import saving, trainers
from .driver.base_optimizer import BaseOptimizer
from .driver.groups import common_options, number_of
from .driver.lbfgs_options import DEFAULT_CHANGE, DEFAULT_GRAD, LBFGSOptions, count_of
from .driver.session import Session
from .graph.nodes import unwatched_grad
from .least_squares.deepxde_terms import from_deepxde
from .least_squares.terms import LeastSquares
from .options import Options
from .report import Status

__all__ = ["LBFGS", "from_deepxde"]

# Keywords of pykan's LBFGS, PyTorch-LBFGS and LBFGSNew. They are accepted, and have no effect.
_FORKS_KEYWORDS = ("tolerance_ys", "line_search", "batch_mode", "dtype", "debug")


class LBFGS(BaseOptimizer, _Original):
    """Runs a script written for `torch.optim.LBFGS` unchanged. docs/from-lbfgs.md has the details.

    Args:
        params: The parameters.
        lr: Each step finds its own length, so this counts only as it does for `TRNCG`.
        max_iter: A step may do about as much work as this many iterations of LBFGS would.
        max_eval: The most calls of the closure in a step, and one more to end at the result.
        tolerance_grad: The run settles once no entry of the gradient is larger.
        tolerance_change: It also settles once an iteration lowers the loss by no more.
        history_size: The least number of pairs that quasi-Newton steps keep.
        line_search_fn: `"strong_wolfe"` or `None`. Steps are searched either way.
        maximize: Whether to maximise the closure's result.
        bounds, weight_decay, process_group: As for `TRNCG`.
        **options: Those of `TRNCG`.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = LBFGS([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     (loss := (x - 2).square().sum()).backward()
        ...     return loss
        >>> optimizer.step(closure).item(), x.item(), optimizer.done
        (4.0, 2.0, True)
    """

    # The ids of the tensors that need no gradient, and that the closure has given one.
    _by_hand: frozenset[int] = frozenset()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = DEFAULT_GRAD,
        tolerance_change: float = DEFAULT_CHANGE,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        maximize: bool = False,
        bounds: Any = None,
        weight_decay: float = 0.0,
        process_group: ProcessGroup | None = None,
        **options: Any,
    ) -> None:
        if isinstance(lr, Tensor) and lr.numel() != 1:
            raise ValueError("Tensor lr must be 1-element")
        if not lr >= 0:
            raise ValueError(f"Invalid learning rate: {lr}")
        forks = {name: options.pop(name) for name in _FORKS_KEYWORDS if name in options}
        defaults = {
            **asdict(Options.from_keywords({"maximize": bool(maximize), **options})),
            **forks,
            "lr": lr,
            "bounds": bounds,
            "weight_decay": number_of({"weight_decay": weight_decay}, "weight_decay"),
            "max_iter": max_iter,
            "max_eval": count_of("max_iter", max_iter) * 5 // 4 if max_eval is None else max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "line_search_fn": line_search_fn,
        }
        self._start(params, defaults, process_group)
        self._mirror()

    def step(self, closure: Closure) -> Any:  # type: ignore[override]
        """Work for one budget, and return what the closure returned at entry."""
        if closure is None and trainers.called_from(trainers.CHECKPOINTS):
            return None  # It steps only to make an optimizer create its state.
        if closure is None:
            raise TypeError(
                f"LBFGS needs a closure. For a loop with none, use TRNCG. {HOW_TO_WRITE}"
            )
        return self._step_on(closure, self._step_with_gradients_by_hand)

    def _step_with_gradients_by_hand(self, closure: Closure) -> Any:
        options = LBFGSOptions.of(self.param_groups[0])
        if isinstance(closure, LeastSquares):
            return self._step(closure, options)
        if self._has_own_moves():
            return _Original.step(self, closure)
        if not any(map(self._is_trained, self._parameters())):
            self._by_hand = frozenset(map(id, self._parameters()))
        for _ in range(len(self._parameters()) + 1):
            plain = [p for p in self._parameters() if not self._is_trained(p)]
            try:
                return self._step(partial(_checking, closure, plain) if plain else closure, options)
            except _GradientByHand as found:
                self._by_hand |= frozenset(map(id, found.args))
        raise AssertionError("Each attempt trains one more tensor.")

    def _step(self, closure: Closure, options: LBFGSOptions) -> Any:
        solver, counts = self._solver, self.state[self._params[0]]
        if not counts and (solver.state.shown or solver.state.current):
            # Scripts clear the state to make LBFGS forget its history.
            solver.restart()
        session, progress = self._synchronize(), solver.state.lbfgs
        tolerances = options.tolerance_grad, options.tolerance_change
        if progress.tolerances != tolerances:
            progress.tolerances, progress.met_at = tolerances, None
            if solver.state.status is Status.SETTLED:
                solver.stop(Status.RUNNING)
        before = {name: counts.get(name, 0) for name in ("func_evals", "n_iter")}
        calls = solver.state.counts.closure_evals
        returned, share = self._steps_on(closure).lbfgs_step(closure, options)
        calls = solver.state.counts.closure_evals - calls
        # Stochastic steps keep their state here too, and may have replaced the dictionary.
        (counts := self.state[self._params[0]]).update(before)
        progress.idle = progress.idle + 1 if share is None else 0
        counts["n_iter"] += _iterations(options, share, progress.idle)
        counts["func_evals"] += max(
            calls, int((share or 0) * min(options.evaluations, options.max_eval))
        )
        # PyTorch's class makes its first pair from these, if it is given our checkpoint.
        step, gradient = (_as_lbfgs_has_it(v, session, self._params) for v in session.last_move)
        counts.update(d=step, t=1.0, prev_flat_grad=gradient, old_dirs=[], old_stps=[], ro=[])
        counts["H_diag"] = 1 / gradient.abs().sum().clamp(min=1)
        counts["prev_loss"] = solver.report().loss
        return returned

    def _is_trained(self, parameter: Tensor) -> bool:
        """Whether it requires a gradient, or the closure fills its `.grad`, as LBFGS allows."""
        return parameter.requires_grad or id(parameter) in self._by_hand

    def _has_own_moves(self) -> bool:
        """Whether a subclass overrides a part of PyTorch's step, which then runs in our place."""
        parts = "_add_grad", "_gather_flat_grad", "_directional_evaluate", "_set_param"
        own = ", ".join(n for n in parts if getattr(type(self), n) is not getattr(_Original, n))
        if own and any(group["bounds"] for group in self.param_groups):
            raise TypeError(f"{type(self).__name__} overrides {own}, and so cannot keep bounds.")
        if own:
            self._solver.state.checks.warn(
                "subclass",
                f"runs PyTorch's own slower step, since {type(self).__name__} "
                f"overrides {own}. To use ours, do that in the closure or with bounds.",
                stacklevel=5,
            )
        return bool(own)

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Load our state, or the options and counts from that of `torch.optim.LBFGS`."""
        state_dict = saving.moved_out_of_group(state_dict)
        groups = [{**self.defaults, **group} for group in state_dict["param_groups"]]
        if saving.KEY in state_dict or not all(
            "history_size" in g for g in state_dict["param_groups"]
        ):
            super().load_state_dict(state_dict)
        else:
            self._options(groups)
            for group, own in zip(groups, self.param_groups, strict=False):
                group["bounds"] = own["bounds"]
            kept = {
                key: {name: entry[name] for name in ("func_evals", "n_iter") if name in entry}
                for key, entry in state_dict["state"].items()
            }
            Optimizer.load_state_dict(self, {"state": kept, "param_groups": groups})
            self._solver.restart()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:
            for name, default in self.defaults.items():
                group.setdefault(name, default)
        self._mirror()

    def _mirror(self) -> None:
        """Set the attributes that the original's methods, and its subclasses, rely on."""
        self._params, self._numel_cache = self.param_groups[0]["params"], None

    def _options(self, groups: Sequence[Mapping[str, Any]]) -> Options:
        """The solver's options. Here `max_iter` is a budget, and no count of its iterations."""
        LBFGSOptions.of({**self.defaults, **groups[0]})
        return common_options([{**group, "max_iter": 1} for group in groups])


class _GradientByHand(Exception):
    """The closure has filled `.grad` of these untrained tensors, so the step starts again."""


def _checking(closure: Closure, plain: list[Tensor]) -> Any:
    returned = closure()
    if found := [p for p in plain if (g := unwatched_grad(p)) is not None and g.to_dense().any()]:
        for tensor in found:
            tensor.grad = None
        raise _GradientByHand(*found)
    return returned


def _as_lbfgs_has_it(vector: Tensor, session: Session, tensors: list[Tensor]) -> Tensor:
    """The vector as LBFGS lays it out, with zeros for the frozen tensors."""
    flat = session.parameters
    pieces = dict(zip(map(id, flat.parameters), vector.split(flat.sizes), strict=True))
    sizes = {id(p): p.numel() * (1 + p.is_complex()) for p in tensors}
    return torch.cat(
        [pieces[i] if i in pieces else vector.new_zeros(sizes[i]) for i in map(id, tensors)]
    )


def _iterations(options: LBFGSOptions, share: float | None, idle: int) -> int:
    """How far `n_iter` rises.

    Loops take one of two signs that LBFGS has finished: no rise, or (in DeepXDE) a rise of exactly
    one. So a step that worked shows neither, and idle steps show both.
    """
    if share is None:
        return int(idle % 4 == 0 and options.max_iter > 0)
    whole = min(options.max_iter, max(options.max_eval, 1))
    return int(min(max(round(share * whole), 2), whole))
