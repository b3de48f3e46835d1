"""Whatever goes wrong in an exact step, nothing is lost."""

import copy
import itertools
import math
import random

import numpy as np
import pytest
import torch
from helpers import flat, hard_regression, regression, with_backward
from torch import nn

from torch_trncg import TRNCG, Status


def switches():
    backends = torch.backends
    return (
        *(backends.cuda.flash_sdp_enabled(), backends.cuda.mem_efficient_sdp_enabled()),
        *(backends.cudnn.enabled, backends.mkldnn.enabled),
        *(torch.is_grad_enabled(), torch._dynamo.eval_frame._stance.stance),
        *(len(nn.modules.module._global_forward_pre_hooks), torch._C._len_torch_function_stack()),
    )


def world(model):
    tensors = [*model.state_dict().values(), torch.get_rng_state()]
    generators = random.getstate(), np.random.get_state()[1].tobytes(), np.random.get_state()[2]
    return [t.numpy().tobytes() for t in tensors], generators, switches()


class Faulty:
    def __init__(self, loss, fault):
        self.loss, self.fault, self.countdown = loss, fault, math.inf

    def __call__(self):
        value = self.loss()
        self.countdown -= 1
        if self.countdown == 0:
            raise self.fault()
        return value


def every_fault(model, loss, optimizer, fault, steps, backward=False):
    """Fail each evaluation of each step in turn. Returns the curvature models that were in use."""
    faulty, used = Faulty(loss, fault), set()
    closure = with_backward(optimizer, faulty) if backward else faulty
    for _ in range(steps):
        for k in itertools.count(1):
            before, faulty.countdown = world(model), k
            try:
                optimizer.step(closure)
                break
            except fault:
                assert world(model) == before
        assert k > 1
        used.add(optimizer.report.curvature)
    return used


@pytest.mark.parametrize("fault", [ZeroDivisionError, KeyboardInterrupt, torch.OutOfMemoryError])
def test_a_fault_at_any_evaluation_with_either_solver_loses_nothing(fault):
    model, loss = hard_regression()
    used = every_fault(model, loss, TRNCG(model.parameters(), stochastic=False), fault, 30)
    assert used == {"gauss-newton (kronecker)", "gauss-newton (dense)"}
    torch.manual_seed(0)
    undisturbed, loss = hard_regression()
    TRNCG(undisturbed.parameters()).run(loss, max_iter=30)
    assert torch.equal(flat(model.parameters()), flat(undisturbed.parameters()))


@pytest.mark.parametrize("backward", [False, True])
def test_a_fault_restores_buffers_generators_and_switches(method, backward):
    parts = [nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(0.1), nn.GRU(4, 1)]
    model, x = nn.Sequential(*parts), torch.randn(12, 2)

    def loss():
        return (model(x)[0] - 1e-3 * (random.random() + np.random.rand()) - 0.5).square().mean()

    optimizer = TRNCG(model.parameters(), method=method, stochastic=False)
    every_fault(model, loss, optimizer, KeyboardInterrupt, 5, backward)
    assert model[1].num_batches_tracked == 5


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), torch.OutOfMemoryError("out of memory")])
def test_a_fault_inside_any_backward_pass_passes_through(method, fault, monkeypatch):
    model, loss = regression()
    optimizer, real = (
        TRNCG(model.parameters(), method=method, stochastic=False),
        torch.autograd.grad,
    )
    before = world(model)
    for k in itertools.count():
        calls = itertools.count()

        def grad(*args, k=k, calls=calls, **kwargs):
            if next(calls) == k:
                raise fault
            return real(*args, **kwargs)

        monkeypatch.setattr(torch.autograd, "grad", grad)
        try:
            optimizer.step(loss)
            break
        except type(fault):
            assert world(model) == before
    assert k >= 2
    assert "differences" not in optimizer.report.curvature


def test_a_fault_in_a_long_step_keeps_its_accepted_iterations(method):
    model, loss = regression()
    optimizer = TRNCG(model.parameters(), method=method, max_iter=50)
    faulty = Faulty(loss, KeyboardInterrupt)
    faulty.countdown = 25
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(faulty)
    assert optimizer.report.iterations > 0
    assert optimizer.report.loss == loss()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_when_every_trial_is_rejected_nothing_moves(method, bad):
    model, loss = regression()
    start = flat(model.parameters())
    optimizer = TRNCG(model.parameters(), method=method, stochastic=False)
    optimizer.step(lambda: loss() + (0 if torch.equal(flat(model.parameters()), start) else bad))
    assert torch.equal(flat(model.parameters()), start)
    assert optimizer.report.status is Status.STALLED


@pytest.mark.parametrize("culprit", ["loss", "gradient"])
def test_nan_at_the_current_point_is_named(method, culprit):
    model, loss = regression()
    optimizer = TRNCG(model.parameters(), method=method, stochastic=False)
    optimizer.step(loss)
    before, report = world(model), copy.copy(optimizer.report)

    def broken():
        return loss() * math.nan if culprit == "loss" else loss() + (0 * loss()).sqrt()

    with pytest.raises(ValueError, match=f"The {culprit} is NaN"):
        optimizer.step(broken)
    assert world(model) == before
    assert optimizer.report.loss == report.loss
    optimizer.step(loss)
    assert optimizer.report.loss < report.loss
