"""`TRNCG`: the `torch.optim` contract, and nothing numerical."""

from dataclasses import asdict
from functools import partial
from typing import Any

from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import ParamsT

from .budget import Limits
from .closures.capture import Closure
from .driver import trainers
from .driver.base_optimizer import EVALUATING, BaseOptimizer
from .driver.groups import number_of
from .driver.running import Callback, check_callback, drive, limits_from_now
from .driver.stochastic_groups import largest_lr
from .driver.updates import step_from_gradients
from .driver.validation import Validate, Validation
from .graph.nodes import outside_compiled_graphs
from .least_squares.terms import LeastSquares
from .options import Options, whole_number
from .report import Report


class TRNCG(BaseOptimizer):
    """An optimizer with nothing to tune, in place of AdamW or of LBFGS.

    With no closure, `step` makes a stochastic update from `.grad`. With one, it also takes
    Gauss-Newton and trust-region steps where the loss stays the same. `report` says where the run
    stands and why it stopped.

    Args:
        params: The parameters, or groups of them. All groups form one problem.
        lr: Only ratios count: a group's stochastic step is multiplied by its `lr` over the largest
            so far. A group with `lr=0` does not move. By default it is 1.
        step_scale: Multiplies the stochastic step. A group may have its own.
        bounds: `(lower, upper)`, each a number, a tensor or `None`. A group may have its own.
        weight_decay: Adds `weight_decay / 2 * ‖p‖²` to the loss. A group may have its own.
        decoupled_weight_decay: Whether the decay shrinks the weights instead, as in AdamW.
        process_group: The data-parallel group of a replicated model. A closure that runs a
            `DistributedDataParallel` module needs none.
        **options: Those below. LBFGS's keywords are accepted too.

    Options that users set:
        grad_tol, curvature_tol: The run has converged once the gradient's norm is within the first,
            and no curvature lies below minus the second. By default they follow the problem.
        max_iter: The accepted iterations in one `step`; by default 1.
        memory_limit: The bytes for matrices and stored vectors, beyond the graph; by default 2**30.
        stochastic: Whether each step sees another sample of the data. By default this is detected.
        maximize: Whether to maximise the closure's result.
        seed: Of the optimizer's own random numbers.
        method: `"auto"`, or one of the published `"newton-cg"`, `"newton"` and `"trace"`.

    Options from the paper, whose defaults are in docs/reference.md:
        initial_radius, max_radius: Of the trust region.
        accept_ratio: The least ratio of true to predicted decrease at which a step is accepted.
        shrink: The radius after a rejection, over the step's length.
        grow, grow_threshold: The radius grows by the first, after an accepted step whose length is
            at least the second times the radius.
        cg_tol: The relative accuracy at which CG stops.
        cap_cg: Whether CG's iterations are capped, or `"implicit"` for capped CG.
        regularize: Whether the subproblem's Hessian is shifted by twice `curvature_tol`.
        oracle: What searches for negative curvature: `"lanczos"`, `"cg"`, `"exact"` or
            `"lanczos-early"`.
        failure_probability: The chance that one search misses negative curvature.
        oracle_budget: The most Hessian products in one search.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> report = TRNCG([x]).run(lambda: (x - 2).square().sum())
        >>> report.converged, x.tolist()
        (True, [2.0, 2.0])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        step_scale: float = 1.0,
        bounds: Any = None,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = False,
        process_group: ProcessGroup | None = None,
        **options: Any,
    ) -> None:
        given = {
            "lr": 1.0 if lr is None else lr,
            "step_scale": step_scale,
            "weight_decay": weight_decay,
        }
        own = {
            name: v if isinstance(v, Tensor) else number_of(given, name)
            for name, v in given.items()
        }
        others = {"bounds": bounds, "decoupled_weight_decay": decoupled_weight_decay}
        self._start(
            params, {**own, **others, **asdict(Options.from_keywords(options))}, process_group
        )
        # The default is no reference, since a program may set far smaller rates before each step.
        self._solver.state.largest_lr = 0.0 if lr is None else largest_lr(self.param_groups)

    @outside_compiled_graphs
    def step(self, closure: Closure | None = None, *, _limits: Limits | None = None) -> Any:
        """Make one stochastic update from `.grad`, or with a closure `max_iter` iterations.

        Args:
            closure: A function that returns the loss, or a `LeastSquares`. It may be called
                several times, and need not call `zero_grad` or `backward`.

        Returns:
            The loss at entry, detached, or None with no closure.
        """
        if closure is None:
            return self._step_from_gradients()

        def step(closure: Closure) -> Any:
            steps = self._steps_on(closure)
            iterations = 1 if _limits else self._solver.options.max_iter
            return steps.step(closure, iterations, _limits or Limits())

        return self._step_on(closure, step)

    def eval(self) -> None:
        """Put the average of the iterates in the model, if it holds the iterate."""
        stochastic, batches = self._stochastic(), self._solver.state.batches
        if batches.is_on and stochastic.progress.calls and not stochastic.progress.shows_average:
            self._switch_to(average=True)

    def train(self) -> None:
        """Undo `eval`, so that steps can go on."""
        if self._solver.state.batches.is_evaluating:
            self._switch_to(average=False)

    def _switch_to(self, *, average: bool) -> None:
        (stochastic := self._stochastic()).measure()
        stochastic.follow_edits(self._stochastic_groups())
        stochastic.load(average=average)
        self._solver.state.batches.is_evaluating = average

    def _step_from_gradients(self) -> None:
        # Checkpoints step with a rate of 0, only to make an optimizer create its state.
        if not self.state and trainers.called_from(trainers.CHECKPOINTS):
            return
        if self._options(self.param_groups) != self._solver.options:
            self._note_changes()
        self._stochastic()
        if self._solver.state.batches.is_evaluating:
            raise RuntimeError(EVALUATING)
        step_from_gradients(self._solver, self._stochastic_groups(), self._process_group)

    def run(
        self,
        closure: Closure,
        *,
        max_iter: int = 10_000,
        max_time: float | None = None,
        max_hvps: int | None = None,
        progress: bool | None = None,
        callback: Callback | None = None,
        validate: Validate | None = None,
    ) -> Report:
        """Step until `done`, or until this call has used one of its limits.

        Args:
            closure: A function that returns the loss, or a `LeastSquares`.
            max_iter, max_time, max_hvps: The most iterations, seconds and curvature products.
            progress: Whether to show a progress bar; by default only on a terminal.
            callback: Is given the report after each iteration, and may return `True` to stop.
            validate: Returns a held-out figure, lower being better. The run stops once that has
                stopped falling, and always leaves the parameters and buffers where it was least.

        Returns:
            The `Report`. For a `LeastSquares`, its loss is that of all rows.
        """
        limits = limits_from_now(self._solver.state.counts, max_time, max_hvps)
        whole_number("max_iter", max_iter, 0)
        check_callback(callback)
        watch = None if validate is None else Validation(validate, self._solver, self._synchronize)

        def stops(report: Report) -> bool:
            ran_out = bool(watch and watch.observe())
            asked = callback is not None and self._synchronize().any_rank(bool(callback(report)))
            return asked or ran_out

        step, solver = partial(self.step, closure, _limits=limits), self._solver
        # After an ordinary loop, the run starts from the average.
        self.eval()
        session, solver.state.batches.is_evaluating = self._synchronize(), False
        if solver.state.batches.is_on and not solver.options.stochastic:
            solver.end_batches(session.start())
        if watch:
            watch.begin(None if isinstance(closure, LeastSquares) else closure)
        try:
            solver.expects_fixed_data, solver.is_validated = True, watch is not None
            drive(solver, step, max_iter, progress, stops)
        finally:
            solver.expects_fixed_data = solver.is_validated = False
            if watch:
                watch.finish()
        self._steps_on(closure).finish(closure, limits)
        return self.report
