"""Problems on images: scikit-learn's digits, and Fashion-MNIST."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from . import fashion_mnist
from .batches import in_batches
from .problem import Problem, mlp


def autoencoder() -> Problem:
    """The error is the loss on other images."""
    train, test = torch.tensor(load_digits().data / 16, dtype=torch.float32).split(1500)
    model = mlp(64, 64, 32, 16, 6, 16, 32, 64, 64, dtype=torch.float32)

    def loss(x: Tensor = train) -> Tensor:
        return ((model(x) - x) ** 2).sum(1).mean()

    return Problem(model, loss, lambda: float(loss(test).detach()))


def minibatch(batch_size: int = 1000) -> Problem:
    layers = mlp(784, 128, 10, dtype=torch.float32, activation=nn.ReLU)
    return _classifier(nn.Sequential(nn.Flatten(), *layers), batch_size)


def convnet(batch_size: int = 256) -> Problem:
    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, stride=2, padding=2), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, stride=2), nn.ReLU(), nn.Flatten()),
        *mlp(32 * 6 * 6, 64, 10, dtype=torch.float32, activation=nn.ReLU),
    )
    return _classifier(model, batch_size)


def resnet(batch_size: int = 128) -> Problem:
    from torchvision.models import resnet18

    model = resnet18(num_classes=10)
    model.register_forward_pre_hook(lambda _, x: x[0].expand(-1, 3, -1, -1))
    return _classifier(model, batch_size)


def _classifier(model: nn.Module, batch_size: int) -> Problem:
    """The error is the share of 10,000 other images that it gets wrong."""
    (x, test), (y, truth) = (tensor.split(50_000) for tensor in fashion_mnist.load())

    @torch.no_grad()
    def error() -> float:
        guesses = torch.cat([model.eval()(part).argmax(1) for part in test.split(500)])
        model.train()
        return float((guesses != truth).float().mean())

    return in_batches(model, lambda x, y: cross_entropy(model(x), y), (x, y), batch_size, error)
