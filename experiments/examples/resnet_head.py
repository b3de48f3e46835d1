"""A new head on a pretrained ResNet-18, trained until its minimum is certified."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate
from tqdm import tqdm

from torch_trncg import TRNCG

from .. import fashion_mnist
from ..bench.images import accuracy
from ..config import from_command_line, require_positive


@dataclass(frozen=True)
class Settings:
    # A name that timm knows. Its weights are downloaded once.
    backbone: str
    image_size: int
    train_images: int
    test_images: int
    weight_decay: float
    grad_tol: float

    def __post_init__(self) -> None:
        require_positive(self, "image_size", "train_images", "test_images", "grad_tol")


@torch.no_grad()
def features(backbone: nn.Module, images: Tensor, size: int) -> Tensor:
    """The backbone is frozen, so it runs once and not at every evaluation of the closure."""
    config = backbone.pretrained_cfg
    mean, std = (torch.tensor(config[name])[:, None, None] for name in ("mean", "std"))
    parts = tqdm(images.split(100), desc="features", leave=False, disable=None)
    return torch.cat(
        [backbone((interpolate(x, size, mode="bilinear") - mean) / std) for x in parts]
    )


def main() -> None:
    settings = from_command_line(Settings, "configs/resnet-head.toml", __doc__)
    import timm

    torch.manual_seed(0)
    backbone = timm.create_model(settings.backbone, pretrained=True, num_classes=0).eval()

    def encoded(count: int, *, train: bool) -> tuple[Tensor, Tensor]:
        images, labels = fashion_mnist.load(train=train)
        return features(backbone, images[:count], settings.image_size), labels[:count]

    x, y = encoded(settings.train_images, train=True)
    head = nn.Linear(x.shape[1], 10)

    def closure() -> Tensor:
        penalty = sum(p.square().sum() for p in head.parameters())
        return cross_entropy(head(x), y) + settings.weight_decay * penalty

    print(TRNCG(head.parameters(), grad_tol=settings.grad_tol).run(closure, max_time=300))
    print(f"{accuracy(head, *encoded(settings.test_images, train=False))():.1%} on test")


if __name__ == "__main__":
    main()
