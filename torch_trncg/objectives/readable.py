"""Points whose graph can be read. The published methods need no more than a `Point`."""

from abc import abstractmethod

from ..gauss_newton.model import Curvature
from .point import Point

NO_GRAPH = "The loss has no autograd graph to read, so there is no Gauss-Newton matrix."


class ReadablePoint(Point):
    @abstractmethod
    def curvature(self) -> Curvature | str:
        """The Gauss-Newton model, or a sentence on why there is none."""


def curvature_at(point: Point) -> Curvature | str:
    if isinstance(point, ReadablePoint):
        return point.curvature()
    return NO_GRAPH
