"""The mean of the ranks' objectives. All ranks see the same numbers, so make the same choices."""

import gc
import math
import zlib
from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from functools import partial
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, distributed
from torch.distributed import ProcessGroup
from torch.nn.parallel import DistributedDataParallel

from ..budget import GradientCost
from ..closures.gradient import Gradient
from ..gauss_newton.model import Costs, Curvature, Trial
from ..kronecker.coordinates import Coordinates
from ..linalg.vectors import widen
from .autograd import AutogradObjective, AutogradPoint
from .axes import lengths_at
from .base import Objective
from .closure_point import ClosurePoint
from .derivative_checks import Traits
from .point import Point
from .ranks import Ranks
from .readable import ReadablePoint, curvature_at


class DistributedObjective(Objective):
    def __init__(self, local: AutogradObjective, group: ProcessGroup) -> None:
        super().__init__(
            local.budget.for_all_ranks(), local.checks, local.eps, local.sizes, local.box
        )
        self.local, self.ranks = local, Ranks(group, local.parameters.device, self.budget)
        self.float64_slowdown, self._projects = local.float64_slowdown, False

    def enter(self, first: AutogradPoint | BaseException) -> "DistributedPoint":
        """Join the ranks' first evaluations, any of which may have raised."""

        def result() -> AutogradPoint:
            if isinstance(first, BaseException):
                raise first
            return first

        point = self.ranks.together(result)
        digest = zlib.crc32(point.x.cpu().numpy().data)
        if not self.ranks.all_equal(digest >> 16, digest & 0xFFFF):
            raise ValueError(
                "The ranks' parameters differ. Give every rank the same model: seed them alike, "
                "broadcast the parameters from rank 0, or use DistributedDataParallel."
            )
        if not self.ranks.all_equal(self.box.digest if self.box else 0):
            raise ValueError("The ranks' bounds differ. Give every rank the same ones.")
        if (cost := self.local.gradient_cost) is not None:
            mean = GradientCost(*self.ranks.mean_of(*astuple(cost)))  # type: ignore[arg-type]
            # Ranks never use fused kernels, since every evaluation keeps its graph.
            self.gradient_cost = replace(
                mean,
                layered=mean.layered > 0,
                differentiates=mean.differentiates > 0,
                fused_share=1.0,
            )
        local = self.local
        traits = local.needs_checks(point), local.has_hooks, local.projects, local.gradient_only
        value, new, *shares = self.ranks.mean_of(point.value, *traits)
        self.has_hooks, self._projects, self.gradient_only = (share > 0 for share in shares)
        if new and math.isfinite(value):
            point = self.ranks.together(partial(local.checked, point))
            value, due = self.ranks.mean_of(point.value, local.checks.due)
            local.checks.due = due == 1
        return DistributedPoint(self, point, value)

    def _point_at(self, x: Tensor, first_order: bool) -> "DistributedPoint":
        points = []
        self.budget.count_call()

        def value() -> Tensor:
            points.append(self.local.evaluate(x))
            return like.new_tensor([points[0].value])

        like = widen(x.new_zeros(1))
        mean = float(self.ranks.mean(value, like))
        return DistributedPoint(self, points[0], mean)

    def name_of(self, index: int) -> str:
        return self.local.name_of(index)

    def tensor_at(self, index: int) -> str:
        return self.local.tensor_at(index)

    def check_products(self, point: Point) -> None:
        """Check the mean of the ranks' products, so that all call their closures equally often."""
        assert isinstance(point, DistributedPoint)
        if self.gradient_only:
            lengths_at(point, afresh=True)
            return

        def traits() -> Traits:
            own = self.ranks.together(lambda: self.local.traits(cast(AutogradPoint, point.local)))
            facts = point.x.new_tensor([own.eps, own.suspect, own.kinked])
            most = self.ranks.largest(torch.cat([facts, own.fixed.to(facts)]))
            eps, suspect, kinked = most[:3].tolist()
            return Traits(eps, suspect > 0, kinked > 0, most[3:] > 0)

        self.local.checker.check_products(point, traits)

    @property
    def check_due(self) -> bool:
        return not self.gradient_only and self.local.checker.due

    @property
    def uses_differences(self) -> bool:
        return self.gradient_only or self.checks.differences

    @property
    def may_certify(self) -> bool:
        return self.ranks.mean_of(not self.local.may_certify) == [0]

    @property
    def projects(self) -> bool:
        return self._projects


class DistributedPoint(ReadablePoint):
    objective: DistributedObjective

    def __init__(self, objective: DistributedObjective, local: Point, value: float) -> None:
        super().__init__(objective, local.x, value)
        self.local = local

    def moved_to(self, x: Tensor, *, first_order: bool = False) -> Point:
        """The point at x. Its value includes the integral of any edit of the gradients."""
        trial = super().moved_to(x, first_order=first_order)
        local = self.local
        if self.objective.gradient_only and math.isfinite(trial.value):
            assert isinstance(trial, DistributedPoint) and isinstance(local, ClosurePoint)
            (missing,) = self.objective.ranks.mean_of(local.unaccounted(trial.local))
            trial.offset = self.offset + missing
            trial.value += trial.offset
        return trial

    def curvature(self) -> Curvature | str:
        ranks = self.objective.ranks
        model = ranks.together(lambda: curvature_at(self.local))
        described = repr(
            model if isinstance(model, str) else (model.layout, model.complete, model.only_squares)
        )
        digest = zlib.crc32(described.encode())
        if not ranks.all_equal(digest >> 16, digest & 0xFFFF):
            return "The ranks' losses do not have the same outer losses and layers."
        return model if isinstance(model, str) else DistributedCurvature(model, ranks, self.x)

    def _gradient(self) -> Gradient:
        offsets = self.objective.local.parameters.offsets
        spans = list(pairwise(offsets))

        def gradient_and_usage() -> Tensor:
            gradient = self.local.derivative
            return torch.cat(
                [gradient.vector, self.x.new_tensor([s not in gradient.unused for s in spans])]
            )

        like = self.x.new_empty(len(self.x) + len(spans))
        mean = self.objective.ranks.mean(gradient_and_usage, like)
        vector, used = mean.split([len(self.x), len(spans)])
        unused = tuple(span for span, share in zip(spans, used.tolist(), strict=True) if not share)
        return Gradient(vector, unused)

    def _product(self, vector: Tensor) -> Tensor:
        return self.objective.local.checker.product(self, vector)

    def exact_product(self, vector: Tensor) -> Tensor | None:
        def image_and_absence() -> Tensor:
            image = self.local.exact_product(vector)
            known = torch.zeros_like(vector) if image is None else image
            return torch.cat([known, vector.new_tensor([image is None])])

        mean = self.objective.ranks.mean(image_and_absence, vector.new_empty(len(vector) + 1))
        return None if mean[-1] else mean[:-1]


class DistributedCurvature(Curvature):
    def __init__(self, local: Curvature, ranks: Ranks, like: Tensor) -> None:
        self._local, self._ranks, self._like = local, ranks, like
        self.layout, self.complete = local.layout, local.complete
        self.only_squares = local.only_squares
        self._costs: Costs | None = None

    def costs(self) -> Costs:
        if self._costs is None:
            like = widen(self._like.new_zeros(len(fields(Costs))))
            mean = self._ranks.mean(lambda: like.new_tensor(astuple(self._local.costs())), like)
            gradient, product, normal, residuals, nodes = mean.tolist()
            self._costs = Costs(gradient, product, normal, residuals * self._ranks.size, nodes)
        return self._costs

    def decay(self) -> Tensor | None:
        own = self._local.decay()
        mean = self._ranks.mean(lambda: 0 * self._like if own is None else own, self._like)
        return mean if mean.any() else None

    def product(self, vector: Tensor) -> Tensor:
        return self._ranks.mean(lambda: self._local.product(vector), vector)

    def moments(
        self, widths: Sequence[int], generator: torch.Generator, dtype: torch.dtype
    ) -> list[Tensor]:
        sums = self._ranks.together(lambda: self._local.moments(widths, generator, dtype))
        joined = torch.cat([part.reshape(-1) for part in sums])
        self._ranks.average_in_place(joined)
        pieces = joined.split([part.numel() for part in sums])
        return [piece.view(part.shape) for piece, part in zip(pieces, sums, strict=True)]

    def add_normal_matrix(self, total: Tensor, coordinates: Coordinates, weight: float) -> bool:
        """Set `total`, which must be zero, to the mean of the ranks' matrices."""
        added = self._ranks.together(
            lambda: self._local.add_normal_matrix(total, coordinates, weight)
        )
        if self._ranks.mean_of(not added) != [0]:
            return False
        self._ranks.average_in_place(total)
        return True

    def pulled_change(self, trial: Trial, dtype: torch.dtype) -> Tensor | None:
        assert isinstance(trial, DistributedPoint)
        like = self._like.to(dtype)

        def local() -> Tensor:
            pulled = self._local.pulled_change(trial.local, dtype)
            return torch.full_like(like, torch.nan) if pulled is None else pulled

        pulled = self._ranks.mean(local, like)
        return None if pulled.isnan().any() else pulled


def ranks_of(objective: Objective) -> Ranks | None:
    return objective.ranks if isinstance(objective, DistributedObjective) else None


def share_buffers(module: DistributedDataParallel | None) -> None:
    """Give every rank the first one's buffers, as DDP would have at each forward pass."""
    if module is not None and module.broadcast_buffers:
        first = distributed.get_global_rank(module.process_group, 0)
        for buffer in module.buffers():
            distributed.broadcast(buffer.data, first, group=module.process_group)


def replica_group(parameters: Sequence[Tensor]) -> ProcessGroup | None:
    """The group of a DDP module over these parameters, for a closure that failed before it ran."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return None
    ours = set(map(id, parameters))
    for module in gc.get_objects():
        if issubclass(type(module), DistributedDataParallel) and ours & set(
            map(id, module.parameters())
        ):
            return module.process_group
    return None
