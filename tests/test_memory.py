"""`memory_limit`, by counting the bytes of the tensors that are alive."""

import weakref

import pytest
import torch
from helpers import mlp
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_trncg import TRNCG


class LiveBytes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes, self.now, self.peak = {}, 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            storage = tensor.untyped_storage()
            if id(storage) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                self.now += storage.nbytes()
                weakref.finalize(storage, self.forget, id(storage))
        self.peak = max(self.peak, self.now)
        return result

    def forget(self, key):
        self.now -= self.sizes.pop(key)


def peak(build, steps, **options):
    torch.manual_seed(0)
    parameters, loss = build()
    optimizer, first = TRNCG(parameters, **options), loss().item()
    with LiveBytes() as live:
        report = optimizer.run(loss, max_iter=steps)
    assert report.loss < first
    return live.peak, report


def network():
    model, x = mlp(2, 24, 24, 1), torch.rand(700, 2) * 2 - 1
    y = torch.sin(4 * x[:, :1]) * torch.cos(3 * x[:, 1:])
    return model.parameters(), lambda: ((model(x) - y) ** 2).mean()


def wide_network():
    model, x, y = mlp(400, 4, 10), torch.randn(300, 400), torch.randint(10, (300,))
    return model.parameters(), lambda: torch.nn.functional.cross_entropy(model(x), y)


def headless():
    x, scales = torch.ones(600, requires_grad=True), torch.logspace(-4, 0, 600)
    return [x], lambda: -(scales * x.cos()).sum()


def test_auto_stays_in_stage_one_sooner_than_pass_the_limit():
    limit = 2_000_000
    floor, _ = peak(network, 25, memory_limit=1)
    free, unlimited = peak(network, 25)
    held, limited = peak(network, 25, memory_limit=limit)
    assert (unlimited.curvature, limited.curvature) == (
        "gauss-newton (dense)",
        "gauss-newton (kronecker)",
    )
    assert held - floor <= limit < free - floor


def test_a_dense_stage_that_is_let_in_fits():
    limit = 16_000_000
    held, report = peak(network, 25, memory_limit=limit)
    assert report.curvature == "gauss-newton (dense)"
    assert held - peak(network, 25, memory_limit=1)[0] <= limit


@pytest.mark.parametrize(
    ("build", "options"),
    [(headless, {}), (headless, {"method": "newton-cg", "grad_tol": 1e-9}), (wide_network, {})],
)
def test_bases_paths_and_factors_stay_under_the_limit(build, options):
    limit = 200_000
    floor, _ = peak(build, 15, memory_limit=1, **options)
    held, _ = peak(build, 15, memory_limit=limit, **options)
    free, _ = peak(build, 15, **options)
    assert held - floor <= limit < free - floor
