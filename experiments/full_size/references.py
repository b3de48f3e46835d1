"""Converged solutions. The files that are commonly shipped are further off than our errors."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

VISCOSITY = 0.01 / math.pi


def burgers(points: Tensor, viscosity: float = VISCOSITY) -> Tensor:
    """From -sin πx, by the Cole-Hopf transform and the trapezoidal rule."""
    nodes = torch.linspace(-14, 14, 401, dtype=torch.float64)
    y = points[:, :1] - (4 * viscosity * points[:, 1:]).sqrt() * nodes
    shares = (-nodes.square() - torch.cos(math.pi * y) / (2 * math.pi * viscosity)).softmax(1)
    return -(shares * torch.sin(math.pi * y)).sum(1)


@functools.cache
def allen_cahn(modes: int = 8192, steps: int = 500) -> tuple[Tensor, Tensor]:
    """Points on a 256 × 101 grid and u there, by the ETDRK4 of Kassam and Trefethen (2005)."""
    x, step = np.linspace(-1, 1, modes, endpoint=False), 1 / steps
    linear = step * (5 - 1e-4 * (np.pi * np.arange(modes // 2 + 1)) ** 2)
    # Means over a circle give these quotients without cancellation.
    z = linear[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    half, first, middle, last = (
        step * quotient.mean(1).real
        for quotient in (
            (np.exp(z / 2) - 1) / z,
            (np.exp(z) * (4 - 3 * z + z * z) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z * z) / z**3,
        )
    )

    def cubic(spectrum: np.ndarray) -> np.ndarray:
        return np.fft.rfft(-5 * np.fft.irfft(spectrum) ** 3)

    frames, decay = [x * x * np.cos(np.pi * x)], np.exp(linear / 2)
    v = np.fft.rfft(frames[0])
    for count in range(1, steps + 1):
        at_a = cubic(a := decay * v + half * (at_v := cubic(v)))
        at_b = cubic(decay * v + half * at_a)
        at_c = cubic(decay * a + half * (2 * at_b - at_v))
        v = decay * decay * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        if count % (steps // 100) == 0:
            frames.append(np.fft.irfft(v))
    every = slice(None, None, modes // 256)
    points = torch.cartesian_prod(
        torch.from_numpy(x[every]), torch.linspace(0, 1, 101, dtype=torch.float64)
    )
    return points, torch.from_numpy(np.stack(frames, 1)[every]).flatten()
