"""`method="auto"`: a fast proposal first, and Algorithm 4 whenever that does too little.

docs/how-it-works.md gives the argument that this keeps the paper's complexity bound.
"""

from dataclasses import dataclass, field, replace

from ..methods.base import Context
from ..methods.tolerances import noise_level
from ..objectives.point import Point
from .annealing import Annealing
from .model_reader import ModelReader
from .selection import Selection
from .steps.base import StepContext

# The c in the decrease c·min(ε_H³, ε_g²/ε_H) that a proposal must make to count.
REQUIRED_DECREASE = 1e-3


@dataclass
class Accelerated:
    selection: Selection = field(default_factory=Selection)
    reader: ModelReader = field(default_factory=ModelReader)
    annealing: Annealing = field(default_factory=Annealing)
    # Whether the last proposal did too little, so that Algorithm 4 must run next.
    safeguard_due: bool = False

    def needs_safeguard(self, point: Point, context: Context) -> bool:
        return self.safeguard_due or point.grad_norm <= (context.options.grad_tol or 0.0)

    def propose(self, point: Point, context: StepContext) -> Point | None:
        trial = self._cheapest(point, context) if context.avoids_setup else None
        if context.is_sample:
            self.annealing.observe(point)
            context = replace(context, fraction=self.annealing.fraction)
            return trial or self._for_a_sample(point, context)
        trial = trial or self._selected(point, context)
        decrease = point.value - trial.value if trial else 0.0
        self.safeguard_due = not decrease > _required_decrease(point, context)
        return trial

    def _selected(self, point: Point, context: StepContext) -> Point | None:
        selection = self.selection
        trial = selection.propose(point, context)
        self._report(selection.current, point, context)
        if selection.current != selection.preferred:
            note = f"{context.state.curvature_note} In a trial, this model was the fastest."
            context.state.curvature_note = note.strip()
        return trial

    def _cheapest(self, point: Point, context: StepContext) -> Point | None:
        costs = self.selection.available(point, context)
        self._report(name := min(costs, key=costs.__getitem__), point, context)
        return self.selection.step(name).propose(point, context)

    def _for_a_sample(self, point: Point, context: StepContext) -> Point | None:
        """Run the preferred step, since rates on different samples cannot be compared."""
        selection, trial = self.selection, None
        for name in vars(selection.steps):
            if name in selection.available(point, context):
                trial = selection.step(name).propose(point, context)
                # A step may find out from the graph that it does not apply.
                if trial is not None or name in selection.available(point, context):
                    self._report(name, point, context)
                    break
        return trial

    def _report(self, name: str, point: Point, context: Context) -> None:
        context.state.curvature = self.selection.step(name).curvature(point)
        context.state.curvature_note = self.reader.explanation(point)


def _required_decrease(point: Point, context: Context) -> float:
    noise = noise_level(point, context, context.state.findings.hessian_norm)
    eps_g, eps_h = context.options.grad_tol, context.options.given_curvature_tol
    if not (eps_g and eps_h):
        return noise
    return max(REQUIRED_DECREASE * min(eps_h * eps_h * eps_h, eps_g * eps_g / eps_h), noise)
