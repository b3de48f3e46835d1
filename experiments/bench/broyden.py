"""Dense self-scaled Broyden, as in Urbán, Stefanou and Pons (2025), with a strong Wolfe search."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.linalg import blas
from torch import Tensor
from torch.optim.lbfgs import _strong_wolfe


class InverseHessian:
    """One triangle in float64. Its scale is kept apart, which spares a pass over it each step."""

    def __init__(self, size: int) -> None:
        self._triangle, self._scale = np.eye(size, order="F"), 1.0

    def times(self, vector: np.ndarray) -> np.ndarray:
        return blas.dsymv(self._scale, self._triangle, vector)

    def update(self, s: np.ndarray, y: np.ndarray, sBs: float) -> None:
        Hy = self.times(y)
        sy, yHy = s @ y, y @ Hy
        if not (sy > 0 and yHy > 0 and sBs > 0):
            return
        b, h = sBs / sy, yHy / sy
        a = max(h * b - 1, 1e-30)
        least, most = min(1, h / (1 + a + math.sqrt(a * (1 + a)))), min(1, 1 / b)
        theta = max((least - 1) / a, min(1 / least, (1 - b) / b))
        sigma = max(1 + a * theta, least)
        kappa = sigma ** (1 / (1 - len(s)))
        tau = min(most * kappa, sigma) if theta <= 0 else most * min(kappa, 1 / theta)
        weight = (1 - theta) / sigma * yHy
        self._scale /= tau
        for factor, vector in ((-1 / yHy, Hy), (weight, s / sy - Hy / yHy), (tau / sy, s)):
            blas.dsyr(factor / (tau * self._scale), vector, a=self._triangle, overwrite_a=True)


class Broyden:
    def __init__(self, parameters: Sequence[Tensor], loss: Callable[[], Tensor]) -> None:
        self._parameters, self._loss = parameters, loss
        self._x = _flat(parameters)
        self._value, self._gradient = self._evaluate(self._x, 0.0, self._x)
        self._restart()

    def step(self) -> None:
        g = self._gradient
        direction = -torch.from_numpy(self._inverse.times(g.numpy()))
        slope, first = g @ direction, 1 / max(float(g.abs().sum()), 1.0) if self._fresh else 1.0
        value, gradient, length, _ = _strong_wolfe(
            self._evaluate, self._x, first, direction, self._value, g, slope, tolerance_change=0
        )
        if value < self._value:
            step = length * direction
            self._inverse.update(step.numpy(), (gradient - g).numpy(), -float(length**2 * slope))
            self._x, self._value, self._gradient = self._x + step, value, gradient
            self._fresh = False
        else:
            self._restart()
        self._load(self._x)

    def _restart(self) -> None:
        self._inverse, self._fresh = InverseHessian(len(self._x)), True

    def _evaluate(self, x: Tensor, length: float, direction: Tensor) -> tuple[float, Tensor]:
        self._load(x + length * direction)
        loss = self._loss()
        gradients = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        return loss.item(), _flat(gradients)

    @torch.no_grad()
    def _load(self, x: Tensor) -> None:
        pieces = x.split([p.numel() for p in self._parameters])
        for parameter, piece in zip(self._parameters, pieces, strict=True):
            parameter.copy_(piece.view_as(parameter))


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors]).cpu().double()
