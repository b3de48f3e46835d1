"""Public pretrained models to fine-tune. They are downloaded from huggingface.co."""

import inspect
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from . import fashion_mnist
from .batches import in_batches
from .problem import Problem

_MODULES = "os", "argparse", "difflib", "pathlib", "statistics", "zipfile", "imaplib", "tarfile"


def language() -> Problem:
    """DistilGPT2, whose embeddings are tied, on Python's help. The error is the held-out loss."""
    from pydoc_data.topics import topics

    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "distilbert/distilgpt2"
    model = AutoModelForCausalLM.from_pretrained(name).train()
    words = " ".join(" ".join(dict.fromkeys(topics.values())).split())[:150_000]
    tokens = AutoTokenizer.from_pretrained(name)(words, return_tensors="pt", verbose=False)
    rows = tokens["input_ids"][0].unfold(0, 32, 32)
    test, train = _shuffled(rows).tensor_split([64])

    def loss(x: Tensor) -> Tensor:
        return model(x, labels=x).loss

    return in_batches(model, loss, (train,), 4, _evaluated(model, lambda: loss(test)))


def sentences() -> Problem:
    """MiniLM tells which of eight modules of Python's library a line of source is from."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=len(_MODULES))
    lines, labels = _lines()
    form = {"max_length": 20, "truncation": True, "padding": "max_length", "return_tensors": "pt"}
    tokens = AutoTokenizer.from_pretrained(name)(lines, **form)["input_ids"]
    return _classifier(model, lambda x: model(x, x != 0).logits, tokens, torch.tensor(labels), 16)


def images(name: str, **options: int) -> Problem:
    """A model from ImageNet, on Fashion-MNIST at 64 × 64."""
    import timm

    model = timm.create_model(name, pretrained=True, num_classes=10, in_chans=1, **options)
    x, y = (tensor[:4000] for tensor in fashion_mnist.load())
    return _classifier(model, model, F.interpolate(2 * x - 1, 64, mode="bilinear"), y, 16)


PRETRAINED: dict[str, Callable[[], Problem]] = {
    "distilgpt2": language,
    "minilm": sentences,
    "vit-tiny": partial(images, "vit_tiny_patch16_224.augreg_in21k_ft_in1k", img_size=64),
}


@cache
def _lines() -> tuple[list[str], list[int]]:
    """Up to 400 long lines of each module, and their modules' numbers."""
    found = {}
    for label, name in enumerate(_MODULES):
        lines = {line.strip() for line in inspect.getsource(import_module(name)).splitlines()}
        long = sorted(line for line in lines if len(line) > 40)
        found.update(dict.fromkeys(long[:: 1 + len(long) // 400], label))
    return list(found), list(found.values())


def _classifier(
    model: nn.Module, scores: Callable[[Tensor], Tensor], x: Tensor, y: Tensor, batch_size: int
) -> Problem:
    """The error is the share of 1,000 other rows that it gets wrong."""
    (test, x), (truth, y) = (_shuffled(rows).tensor_split([1000]) for rows in (x, y))
    error = _evaluated(model.train(), lambda: (scores(test).argmax(1) != truth).float().mean())
    return in_batches(model, lambda x, y: F.cross_entropy(scores(x), y), (x, y), batch_size, error)


def _shuffled(rows: Tensor) -> Tensor:
    """In the same order for every seed."""
    generator = torch.Generator().manual_seed(0)
    return rows[torch.randperm(len(rows), generator=generator, device="cpu")]


def _evaluated(model: nn.Module, measure: Callable[[], Tensor]) -> Callable[[], float]:
    @torch.no_grad()
    def error() -> float:
        model.eval()
        value = float(measure())
        model.train()
        return value

    return error
