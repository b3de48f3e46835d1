"""DeepXDE's own 1-D Poisson problem, with only the optimizer changed."""

import os
import time

import numpy as np
import torch

from torch_trncg import TRNCG

_MOST_ITERATIONS = 10**6


def deepxde_poisson(dtype: str) -> dict[str, str]:
    """Its L-BFGS runs until it stops by itself, and we get the time that it took."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_default_float(dtype)

    def pose() -> dde.Model:
        dde.config.set_random_seed(0)
        interval = dde.geometry.Interval(-1, 1)
        data = dde.data.PDE(
            interval,
            lambda x, u: dde.grad.hessian(u, x) + np.pi**2 * torch.sin(np.pi * x),
            dde.icbc.DirichletBC(interval, lambda x: 0, lambda _, on_boundary: on_boundary),
            num_domain=16,
            num_boundary=2,
        )
        return dde.Model(data, dde.nn.FNN([1, 50, 50, 50, 1], "tanh", "Glorot uniform"))

    def train(model: dde.Model, optimizer: object, **options: object) -> tuple[float, float]:
        model.compile(optimizer, verbose=0)
        began = time.perf_counter()
        state = model.train(verbose=0, **options)[1]
        return time.perf_counter() - began, float(state.loss_train.sum())

    # The first step in a process pays for imports.
    train(model := pose(), TRNCG(model.net.parameters()), iterations=1)
    seconds, theirs = train(pose(), "L-BFGS")
    model, timer = pose(), dde.callbacks.Timer(seconds / 60)
    options = {"iterations": _MOST_ITERATIONS, "callbacks": [timer], "display_every": 1}
    _, ours = train(model, TRNCG(model.net.parameters()), **options)
    return {"s": f"{seconds:.1f}", "its L-BFGS's loss": f"{theirs:.1e}", "ours": f"{ours:.1e}"}
