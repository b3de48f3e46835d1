"""Bounds are never guessed or dropped."""

import numpy as np
import pytest
import torch
from helpers import with_backward

from torch_trncg import TRNCG, minimize
from torch_trncg.compat import LBFGS


def test_two_arrays_of_two_entries_are_pairs_with_a_warning():
    with pytest.warns(UserWarning, match="torch-trncg"):
        result = minimize(
            np.linalg.norm, np.array([1.5, 7]), bounds=(np.array([1, 2]), np.array([6, 8]))
        )
    assert result.x.tolist() == [1, 6]


def test_pairs_given_to_the_optimizer_are_lower_and_upper_with_a_warning():
    x = torch.zeros(2, requires_grad=True)
    with pytest.warns(UserWarning, match="torch-trncg"):
        TRNCG([x], bounds=[(-1, 2), (-1, 2)]).run(lambda: x.square().sum())
    assert x.tolist() == [-1, 2]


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


@pytest.mark.parametrize("bounds", [[None, (0, 1)], [(0, 0.25), None]])
def test_none_beside_one_pair_draws_a_warning(bounds):
    with pytest.warns(UserWarning, match=r"write \(None, None\) for the entry that is free"):
        minimize(lambda x: ((x - 2) ** 2).sum(), [0.5, 0.5], bounds=bounds)
