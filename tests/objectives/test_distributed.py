"""Two real processes, over loopback."""

import os
import subprocess
import sys

import pytest
import rank_program
import torch
from helpers import flat, relative_error
from torch.nn.functional import mse_loss

from torch_trncg import TRNCG


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {
        **os.environ,
        "GLOO_SOCKET_IFNAME": loopback,
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    processes = [
        subprocess.Popen([sys.executable, rank_program.__file__, rank, folder], env=environment)
        for rank in "01"
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    first, second = (torch.load(folder / f"{rank}.pt") for rank in "01")
    return {name: (first[name], second[name]) for name in first}


@pytest.mark.parametrize("style", rank_program.STYLES)
def test_newton_cg_matches_one_process_on_the_joined_data(ranks, style):
    model, x, y = rank_program.problem()
    optimizer = TRNCG(model.parameters(), method="newton-cg", grad_tol=1e-4)
    optimizer.run(lambda: mse_loss(model(x), y), max_iter=6)
    first, second = ranks[f"newton_cg {style}"]
    assert torch.equal(first, second)
    assert relative_error(first, flat(model.parameters())) < 1e-8


@pytest.mark.parametrize("style", rank_program.STYLES)
def test_replicas_stay_equal_under_cg_and_the_direct_solver(ranks, style):
    (first, loss, used), (second, other_loss, _) = ranks[f"auto {style}"]
    assert torch.equal(first, second)
    assert loss == other_loss < 1e-5
    assert "gauss-newton (dense)" in used
    assert style == "chunked" or "gauss-newton (kronecker)" in used


@pytest.mark.parametrize("style", rank_program.STYLES[:3])
def test_one_ranks_failure_puts_every_rank_back(ranks, style):
    (first, heard), (second, raised) = ranks[f"failures {style}"]
    assert len(raised) >= 6
    assert raised == [("ZeroDivisionError", True)] * len(raised)
    assert heard == [("RuntimeError", True)] * len(raised)
    assert torch.equal(first, second)


def test_nan_on_one_rank_is_an_error_at_entry_and_a_rejection_at_a_trial(ranks):
    for message, parameters, distance in ranks["nan"]:
        assert "NaN" in message
        assert torch.equal(parameters, ranks["nan"][0][1])
        assert 0 < distance <= 0.1


def test_one_ranks_clock_or_callback_stops_all(ranks):
    first, second = ranks["stops"]
    assert first[:2] == second[:2] == ("MAX_TIME", "STOPPED")
    assert torch.equal(first[2], second[2])


@pytest.mark.parametrize("style", ["ddp", "group"])
def test_the_ordinary_loop_matches_one_process_on_the_joined_data(ranks, style):
    model, x, y = rank_program.problem()
    optimizer = TRNCG(model.parameters())
    mse_loss(model(x), y).backward()
    optimizer.step()
    first, second = ranks[f"loop {style}"]
    assert torch.equal(first, second)
    assert relative_error(first[0], flat(model.parameters())) < 1e-12


def test_batches_and_buffers(ranks):
    (first, progress), (second, _) = ranks["batches"]
    assert torch.equal(first, second)
    assert progress < 0.2


def test_unequal_and_sharded_models_are_refused(ranks):
    assert all("parameters differ" in message for message in ranks["unequal"])
    assert all("FSDP" in message for message in ranks["sharded"])


def test_a_collective_inside_the_closure_with_and_without_a_static_graph(ranks):
    first, second = ranks["collective"]
    assert first == second
    assert max(progress for _, progress, _ in first) < 0.1
    assert [static for *_, static in first] == [False, True] * 5


def test_bounds_and_a_held_out_value_across_ranks(ranks):
    first, second = ranks["bounded"]
    assert torch.equal(first[0], second[0])
    assert first[1:] == second[1:] == (0.4, True)


def test_least_squares_over_ranks_with_unequal_rows_is_the_fit_to_them_all(ranks):
    _, x, y = rank_program.line()
    design = torch.cat([x, torch.ones_like(y)], 1)
    solution = torch.linalg.lstsq(design, y).solution
    for (first, status, loss, heard), (second, _, _, raised) in zip(*ranks["terms"], strict=True):
        assert torch.equal(first, second)
        assert relative_error(first, solution[:, 0]) < 1e-6
        assert (status, loss) == ("CONVERGED", pytest.approx(mse_loss(design @ solution, y).item()))
        assert "another rank" in heard
        assert "'data' is NaN" in raised


def test_standard_errors_are_those_of_all_rows(ranks):
    expected = rank_program.errors(None)
    assert all(found == pytest.approx(expected, rel=1e-5) for found in ranks["errors"])


def test_a_hook_masks_its_entries_under_every_kind_of_step(ranks):
    (moved, loss, first), (_, _, second) = ranks["masked"]
    assert torch.equal(first, second)
    assert moved[0] == 0 < moved[1]
    assert loss < 0.05


def test_the_ranks_go_through_pseudo_time_together(ranks):
    (first, phases, error), (second, same, _) = ranks["pseudo_time"]
    assert torch.equal(first, second)
    assert phases == same
    assert any(phases) and not phases[-1]
    assert error < 1e-5
