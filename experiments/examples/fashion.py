"""Fashion-MNIST in mini-batches, with an MLP or a convolutional network."""

import time
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm

from torch_trncg import TRNCG

from .. import fashion_mnist
from ..bench.images import accuracy, small_convnet, small_mlp
from ..config import from_command_line, require_known, require_positive

MODELS = {"mlp": small_mlp, "convnet": small_convnet}


@dataclass(frozen=True)
class Settings:
    model: str
    batch_size: int
    epochs: int

    def __post_init__(self) -> None:
        require_known("model", [self.model], MODELS)
        require_positive(self, "batch_size", "epochs")


def train_epoch(model: nn.Module, optimizer: TRNCG, loader: DataLoader) -> None:
    for x, y in tqdm(loader, leave=False, disable=None):
        optimizer.step(lambda x=x, y=y: cross_entropy(model(x), y))


def main() -> None:
    settings = from_command_line(Settings, "configs/fashion-mlp.toml", __doc__)
    torch.manual_seed(0)
    model = MODELS[settings.model]()
    loader = DataLoader(TensorDataset(*fashion_mnist.load()), settings.batch_size, shuffle=True)
    test_accuracy = accuracy(model, *fashion_mnist.load(train=False))
    optimizer, began = TRNCG(model.parameters()), time.perf_counter()
    for epoch in range(1, settings.epochs + 1):
        train_epoch(model, optimizer, loader)
        print(f"epoch {epoch}, {time.perf_counter() - began:.0f} s: {test_accuracy():.1%} on test")


if __name__ == "__main__":
    main()
