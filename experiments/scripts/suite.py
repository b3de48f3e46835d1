"""The scripts by name, and the rule by which a pair of runs is judged."""

import inspect
import time
from collections.abc import Callable
from types import ModuleType

import torch

from torch_trncg import compat

from . import geometry, networks, sequences, statistics, unseen

CLASSES = {"torch": torch.optim.LBFGS, "ours": compat.LBFGS}


def _scripts_of(*modules: ModuleType) -> dict[str, Callable[[type], float]]:
    return {
        name: function
        for module in modules
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if [*inspect.signature(function).parameters] == ["LBFGS"]
    }


UNSEEN = _scripts_of(unseen)
SCRIPTS = {**_scripts_of(sequences, networks, geometry, statistics), **UNSEEN}


def timed(name: str, who: str, seed: int) -> dict[str, float]:
    torch.set_num_threads(1)
    # The first optimizer of a process imports much of PyTorch.
    torch.optim.SGD([torch.zeros(1)]).zero_grad()
    torch.manual_seed(seed)
    start = time.process_time()
    loss = SCRIPTS[name](CLASSES[who])
    return {"loss": loss, "seconds": time.process_time() - start}


def holds(theirs: dict[str, float], ours: dict[str, float]) -> bool:
    """As low to four digits, in at most twice the time plus half a second."""
    higher = ours["loss"] > theirs["loss"] + 1e-4 * abs(theirs["loss"]) + 1e-10
    return (
        ours["loss"] < torch.inf and not higher and ours["seconds"] <= 2 * theirs["seconds"] + 0.5
    )
