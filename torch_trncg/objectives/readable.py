"""Points whose graph can be read. The published methods need no more than a `Point`."""

from abc import abstractmethod

from ..gauss_newton.model import Curvature
from .base import Point


class ReadablePoint(Point):
    @abstractmethod
    def curvature(self) -> Curvature | str:
        """The Gauss-Newton model, or a sentence on why there is none."""


def curvature_at(point: Point) -> Curvature | str:
    if isinstance(point, ReadablePoint):
        return point.curvature()
    return "The objective has no autograd graph to read."
