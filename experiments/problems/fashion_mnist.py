"""Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), through torchvision."""

import functools
import os
from pathlib import Path

import torch
from torch import Tensor

# Names a folder that already holds the data set's four .gz files, for a machine with no network.
FOLDER_VARIABLE = "FASHION_MNIST"
DOWNLOADS = Path("data")


@functools.cache
def load() -> tuple[Tensor, Tensor]:
    """Images as N × 1 × 28 × 28 in [0, 1], and their labels."""
    from torchvision.datasets import FashionMNIST
    from torchvision.datasets.utils import extract_archive

    if folder := os.environ.get(FOLDER_VARIABLE):
        raw = DOWNLOADS / "FashionMNIST" / "raw"
        raw.mkdir(parents=True, exist_ok=True)
        for name, _ in FashionMNIST.resources:
            if not (raw / name.removesuffix(".gz")).exists():
                extract_archive(Path(folder) / name, raw)
    data = FashionMNIST(DOWNLOADS, download=True)
    device = torch.get_default_device()
    return (data.data[:, None].float() / 255).to(device), data.targets.to(device)
