"""Bounds are never guessed or dropped."""

import numpy as np
import pytest
import torch
from helpers import with_backward
from scipy.optimize import Bounds

from torch_trncg import TRNCG, minimize
from torch_trncg.compat import LBFGS


@pytest.mark.parametrize(
    "bounds", [(np.array([1, 2]), np.array([6, 8])), [None, (0, 1)], [(0, 0.25), None]]
)
def test_what_may_not_be_a_pair_for_each_entry_is_refused_by_minimize(bounds):
    with pytest.raises(ValueError, match=r"Write scipy\.optimize\.Bounds"):
        minimize(np.linalg.norm, [1.5, 7], bounds=bounds)


def test_what_may_be_a_pair_for_each_entry_is_refused_by_the_optimizer():
    with pytest.raises(ValueError, match=r"Write scipy\.optimize\.Bounds"):
        TRNCG([torch.zeros(2, requires_grad=True)], bounds=[(-1, 2), (-1, 2)])


@pytest.mark.parametrize("bounds", [Bounds([1, 2], [6, 8]), [(1, 6), (2, 8)], ([1, 2], 9)])
def test_plain_bounds_on_two_entries_are_kept(bounds):
    assert minimize(np.linalg.norm, [1.5, 7], bounds=bounds).x.tolist() == [1, 2]


@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_the_constructors_bounds_survive_a_state_without_any(kind):
    x = torch.full([3], 4.0, requires_grad=True)
    optimizer = kind([x], bounds=(1, None))
    optimizer.load_state_dict(kind([x]).state_dict())
    for _ in range(10):
        optimizer.step(with_backward(optimizer, lambda: x.square().sum()))
    assert x.tolist() == [1, 1, 1]


@pytest.mark.parametrize("through_data", [False, True])
def test_an_edit_to_a_bounds_tensor_is_seen(through_data):
    x, lower = torch.full([2], 4.0, requires_grad=True), torch.ones(2)
    optimizer = TRNCG([x], bounds=(lower, None))
    optimizer.run(lambda: x.square().sum())
    (lower.data if through_data else lower)[1] = 3
    optimizer.run(lambda: x.square().sum())
    assert x.tolist() == [1, 3]
