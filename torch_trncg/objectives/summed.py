"""A Gauss-Newton matrix that is a weighted sum over parts of the data: batches, or ranks."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..curvature.dense_systems import NormalSystem
from ..curvature.layout import Layout
from ..curvature.model import Costs, DenseSystem, Trial
from ..linalg.workspace import Workspace


class SummedCurvature(ABC):
    """Only JᵀJ adds up over the data, so the dense solve is always in the parameter space."""

    layout: Layout
    complete: bool
    classifies: bool

    def dense(self, gradient: Tensor, budget: float, dtype: torch.dtype) -> DenseSystem | None:
        if not self.costs().normal < budget:
            return None
        order = self.layout.order(gradient.device)
        matrix = torch.zeros((len(order), len(order)), dtype=dtype, device=gradient.device)
        if not self.add_normal_matrix(matrix, self.layout, 1.0):
            return None
        return NormalSystem(matrix, order, self.decay(), gradient, self.pulled_defect, Workspace())

    @abstractmethod
    def costs(self) -> Costs: ...

    @abstractmethod
    def decay(self) -> Tensor: ...

    @abstractmethod
    def add_normal_matrix(self, total: Tensor, layout: Layout, weight: float) -> bool: ...

    @abstractmethod
    def pulled_defect(self, trial: Trial, step: Tensor) -> Tensor | None: ...
