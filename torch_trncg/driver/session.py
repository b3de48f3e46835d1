"""Bind a solver to parameters and closures, one step at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from ..closures.capture import HOW_TO_WRITE, Closure
from ..closures.parameters import Parameters
from ..closures.scene import Scene
from ..gauss_newton.reader import Reader
from ..meter import Meter
from ..objectives.autograd import Setting
from ..objectives.base import Point
from ..objectives.distributed import DistributedObjective
from ..objectives.opening import open_objective
from ..objectives.ranks import Ranks
from .running import Limits
from .solver import Solver


class Session:
    """Lives as long as the trainable parameters are the same tensors."""

    def __init__(self, parameters: Sequence[Tensor], memory_limit: int) -> None:
        self.parameters = Parameters(parameters)
        self._reader = Reader(self.parameters, memory_limit)
        self._ranks: Ranks | None = None
        self._returned: Any = None

    def covers(self, parameters: Sequence[Tensor]) -> bool:
        ours = self.parameters
        same = list(map(id, parameters)) == list(map(id, ours.parameters))
        return same and parameters[0].device == ours.device

    def step(
        self,
        solver: Solver,
        closure: Closure,
        group: ProcessGroup | None,
        iterations: int,
        limits: Limits,
    ) -> Any:
        """Up to this many iterations on one fixed function. Returns the closure's first result."""
        with self.entered(solver, closure, group) as (point, scene):
            limits.apply_to(point.objective.meter)
            objective = point.objective
            for _ in range(iterations):
                if solver.done:
                    break
                previous, point = point, solver.iterate(point)
                scene.keep(point.x, point.derivative)
                if point is previous:
                    break
                del previous
            scene.keep(point.x, point.derivative)
        if isinstance(objective, DistributedObjective):
            objective.share_buffers()
        return self._returned

    @contextmanager
    def entered(
        self, solver: Solver, closure: Closure, group: ProcessGroup | None
    ) -> Iterator[tuple[Point, Scene]]:
        """The current point. On leaving, the model is as `scene.keep` last said, or untouched."""
        if not callable(closure):
            raise TypeError(
                f"The closure must be a function, not {type(closure).__name__}. {HOW_TO_WRITE}"
            )
        if torch.is_inference_mode_enabled():
            raise RuntimeError("A step needs gradients. Call it outside torch.inference_mode().")
        with torch.no_grad(), Scene(self.parameters) as scene:
            state = solver.state
            setting = Setting(scene, Meter(state.counts), state.audit, self._reader)
            point, local = open_objective(closure, setting, group)
            self._returned = local.returned
            objective = point.objective
            self._ranks = objective.ranks if isinstance(objective, DistributedObjective) else None
            solver.enter(point)
            yield point, scene

    def any_rank(self, flag: bool) -> bool:
        if self._ranks is None:
            return flag
        vector = torch.tensor([float(flag)], dtype=torch.float32, device=self.parameters.device)
        return bool(self._ranks.largest(vector))
