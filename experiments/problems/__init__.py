"""The catalogue: every problem by name. docs/benchmarks.md describes them."""

from collections.abc import Callable
from functools import partial

import torch

from . import images, physics, pinnacle, records, regression, standard, surrogates, unseen
from .equations import EQUATIONS
from .networks import NETWORKS
from .problem import Problem

WORKLOADS: dict[str, Callable[..., Problem]] = {
    "fit": regression.fit,
    "poisson": physics.poisson,
    "poisson-float32": partial(physics.poisson, torch.float32),
    "burgers": physics.burgers,
    "wave": physics.wave,
    "ritz": physics.ritz,
    "robust": regression.robust,
    "noisy": regression.noisy,
    "autoencoder": images.autoencoder,
    "minibatch": images.minibatch,
    "convnet": images.convnet,
    "resnet": images.resnet,
    "operator": surrogates.operator,
    "counts": surrogates.counts,
    "kovasznay": unseen.kovasznay,
    "potential": unseen.potential,
    "recurrent": unseen.recurrent,
    "raissi": standard.raissi,
    "helmholtz": standard.helmholtz,
    "helmholtz-wide": partial(standard.helmholtz, 128, 4000, torch.float32),
    "pinnacle-wave": pinnacle.wave,
    "poisson-5d": pinnacle.poisson_5d,
    "heat-5d": pinnacle.heat_5d,
    "heat-multiscale": pinnacle.heat_multiscale,
    "burgers-record": records.burgers,
    "helmholtz-record": records.helmholtz,
    "allen-cahn-record": records.allen_cahn,
    "wave-record": records.wave,
    "poisson-record": records.poisson,
    **NETWORKS,
    **EQUATIONS,
}


def best_device() -> torch.device:
    present = torch.accelerator.is_available()
    return torch.accelerator.current_accelerator() if present else torch.device("cpu")


def build(name: str, seed: int, batch_size: int = 0, device: torch.device | None = None) -> Problem:
    """The same model and data for every optimizer. A batch size of 0 is the workload's own."""
    torch.manual_seed(seed)
    with (device := device or best_device()):
        problem = WORKLOADS[name](batch_size=batch_size) if batch_size else WORKLOADS[name]()
    if (draw := problem.next_batch) and device.type != "cpu":

        def draw_on_device() -> None:
            with device:
                draw()

        problem.next_batch = draw_on_device
    return problem
