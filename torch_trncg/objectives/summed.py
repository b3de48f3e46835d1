"""A Gauss-Newton matrix that is a weighted sum over parts of the data: batches, or ranks."""

from torch import Tensor

from ..gauss_newton.dense_systems import NormalSystem
from ..gauss_newton.model import Curvature, Demand, DenseSystem, Plan, Trial
from ..kronecker.coordinates import Coordinates
from ..linalg.workspace import Workspace


class SummedCurvature(Curvature):
    """Only JᵀJ adds up over the data, so the dense solve is always in the parameter space."""

    def plan(self, demand: Demand, budget: float) -> Plan:
        return Plan("normal", self.costs().normal, 4.0 * demand.layout.size**2)

    def dense(
        self, gradient: Tensor, coordinates: Coordinates, demand: Demand
    ) -> DenseSystem | None:
        order = coordinates.layout.covered_size
        matrix = coordinates.diagonal.new_zeros((order, order))
        if not self.add_normal_matrix(matrix, coordinates, 1.0):
            return None

        def pulled_change(trial: Trial) -> Tensor | None:
            pulled = self.pulled_change(trial, coordinates.dtype)
            return None if pulled is None else coordinates.reduce(pulled)

        decay = self.decay()
        return NormalSystem(
            matrix,
            coordinates,
            gradient,
            decay if decay.any() else None,
            pulled_change,
            Workspace(),
        )
