"""Random linear fits, whose loss on all rows and whose minimum are known in closed form."""

import io
import random

import pytest
import torch

from torch_trncg import TRNCG, LeastSquares, Status, Term
from torch_trncg.compat import LBFGS


def fixed_rows(choices, truth):
    """The rows, and the real design and targets that have their mean square."""
    count = choices.choice([7, 300, 5000, 30_000])
    kind = choices.choice(["plain", "rare", "outlying", "integer", "complex"])
    x = torch.randn(count, len(truth), dtype=torch.complex128 if kind == "complex" else None)
    if kind == "integer":
        x = torch.randint(-3, 4, x.shape)
    elif kind == "rare":
        x[:, 0] *= torch.arange(count) == choices.randrange(count)
    elif kind == "outlying":
        x[:: count // 3] *= 300
    y = (x * truth).sum(1)
    y = y + choices.choice([0, 0.3]) * torch.randn_like(y)
    joined = lambda z: torch.cat([z.real, z.imag]) if z.is_complex() else z.double()
    return (x, y), joined(x) / count**0.5, joined(y) / count**0.5


def drawn_rows(truth):
    draw = lambda count: (x := torch.randn(count, len(truth)), x @ truth)
    return (draw,), torch.eye(len(truth)), truth


@pytest.mark.parametrize("seed", range(40))
def test_no_run_claims_a_wrong_point_or_returns_a_much_worse_one(seed):
    choices = random.Random(seed)
    torch.manual_seed(seed)
    truth = torch.randn(choices.choice([2, 5]))
    p, kinds = torch.zeros_like(truth).requires_grad_(), choices.choice(["f", "ff", "s", "fs"])
    parts = [fixed_rows(choices, truth) if kind == "f" else drawn_rows(truth) for kind in kinds]
    weights = [10 ** choices.uniform(-2, 2) for _ in parts]
    fit = lambda x, y: (x * p).sum(1) - y
    terms = {str(n): Term(fit, *part[0], weight=weights[n]) for n, part in enumerate(parts)}
    loss, visited = LeastSquares(terms, balance=choices.random() < 0.4), [p.detach().clone()]
    kind = choices.choice([TRNCG, TRNCG, LBFGS])
    options = {"memory_limit": choices.choice([2**21, 2**24])}
    note = lambda _: visited.append(p.detach().clone())
    limit = choices.choice([{"max_iter": 2}, {"max_time": 0}, {"max_hvps": 3, "max_iter": 9}])

    def train(optimizer, **limit):
        if kind is TRNCG:
            return optimizer.run(loss, callback=note, **limit)
        for _ in range(limit.get("max_iter", 1)):
            note(optimizer.done or optimizer.step(loss))
        return optimizer.report

    train(optimizer := kind([p], **options), **limit)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    optimizer = kind([p], **options)
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    report = train(optimizer, max_iter=150)

    factors = (report.factors or dict.fromkeys(terms, 1)).values()
    roots = [(weight * factor) ** 0.5 for weight, factor in zip(weights, factors, strict=True)]
    design, targets = (
        torch.cat([root * part[k] for root, part in zip(roots, parts, strict=True)]) for k in (1, 2)
    )
    value = lambda x: (design @ x.detach() - targets).square().sum().item()
    least, rounding = value(design.pinverse() @ targets), 1e-12 * value(visited[0])
    assert value(p) <= 2 * min(map(value, visited)) + rounding
    assert value(p) <= 1.1 * least + 1e4 * rounding
    if "s" in kinds:
        assert report.status is not Status.CONVERGED
    else:
        assert report.loss == pytest.approx(value(p), abs=rounding)
        assert not report.converged or value(p) <= (1 + 1e-8) * least + rounding
