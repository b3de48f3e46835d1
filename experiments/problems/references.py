"""Converged solutions. The files that are commonly shipped are further off than our errors."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray
VISCOSITY = 0.01 / math.pi


def burgers(points: Tensor, viscosity: float = VISCOSITY) -> Tensor:
    """From -sin πx, by the Cole-Hopf transform and the trapezoidal rule."""
    nodes = torch.linspace(-14, 14, 401, dtype=torch.float64)
    y = points[:, :1] - (4 * viscosity * points[:, 1:]).sqrt() * nodes
    shares = (-nodes.square() - torch.cos(math.pi * y) / (2 * math.pi * viscosity)).softmax(1)
    return -(shares * torch.sin(math.pi * y)).sum(1)


def periodic(
    symbol: Callable[[Array], Array],
    nonlinear: Callable[[Array, Array], Array],
    first: Callable[[Tensor], Tensor],
    end: float,
    modes: int = 512,
    steps: int = 4000,
) -> tuple[Tensor, Tensor]:
    """Points on a 256 × 101 grid and u there, by the ETDRK4 of Kassam and Trefethen (2005).

    x runs round [-1, 1], and the spectrum v obeys v′ = symbol(k)·v + nonlinear(u, k).
    """
    x, step = np.linspace(-1, 1, modes, endpoint=False), end / steps
    linear = step * symbol(k := np.pi * np.arange(modes // 2 + 1))
    # Means over a circle give these quotients without cancellation.
    z = linear[:, None] + np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    half, start, middle, last = (
        step * quotient.mean(1)
        for quotient in (
            (np.exp(z / 2) - 1) / z,
            (np.exp(z) * (4 - 3 * z + z * z) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z * z) / z**3,
        )
    )

    def rate(spectrum: Array) -> Array:
        return nonlinear(np.fft.irfft(spectrum), k)

    frames, decay = [first(torch.from_numpy(x)).numpy()], np.exp(linear / 2)
    v = np.fft.rfft(frames[0])
    for count in range(1, steps + 1):
        at_a = rate(a := decay * v + half * (at_v := rate(v)))
        at_b = rate(decay * v + half * at_a)
        at_c = rate(decay * a + half * (2 * at_b - at_v))
        v = decay * decay * v + start * at_v + 2 * middle * (at_a + at_b) + last * at_c
        if count % (steps // 100) == 0:
            frames.append(np.fft.irfft(v))
    every, times = slice(None, None, modes // 256), torch.linspace(0, end, 101, dtype=torch.float64)
    points = torch.cartesian_prod(torch.from_numpy(x[every]), times)
    return points, torch.from_numpy(np.stack(frames, 1)[every]).flatten()


@functools.cache
def allen_cahn(modes: int = 8192, steps: int = 500) -> tuple[Tensor, Tensor]:
    parts = lambda k: 5 - 1e-4 * k**2, lambda u, _: np.fft.rfft(-5 * u**3)
    return periodic(*parts, lambda x: x * x * (math.pi * x).cos(), 1, modes, steps)


# In a lid-driven cavity: heights on the vertical centre line, and the horizontal speed there for
# each Reynolds number (Ghia, Ghia and Shin, 1982). Their errors are about 1%.
HEIGHTS = 0.0547, 0.1016, 0.1719, 0.2813, 0.5, 0.6172, 0.7344, 0.8516, 0.9531
SPEEDS = {
    100: (-0.0372, -0.0643, -0.1015, -0.1566, -0.2058, -0.1364, 0.0033, 0.2315, 0.6872),
    1000: (-0.1811, -0.2973, -0.3829, -0.2781, -0.0608, 0.0570, 0.1872, 0.3330, 0.4660),
    3200: (-0.3241, -0.4193, -0.3432, -0.2443, -0.0427, 0.0716, 0.1979, 0.3468, 0.4610),
}
