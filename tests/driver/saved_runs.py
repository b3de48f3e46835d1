"""Runs that use every part of the saved state.

To save them for a new format: `python tests/driver/saved_runs.py tests/saved/runs-<format>.pt`,
and again with a name that ends in `-float32.pt`.
"""

import sys
from functools import partial

import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, pad

import torch_trncg

X = torch.linspace(-1, 1, 240, dtype=torch.float64).view(-1, 2).mul(37).sin()
Y = torch.sin(4 * X[:, :1]) * X[:, 1:]
MANY = torch.linspace(-1, 1, 12_000, dtype=torch.float64).view(-1, 2).mul(37).sin()


def at(model, x):
    return model(x.to(model[0].weight))


def fit(model, step):
    return mse_loss(at(model, X), Y.to(model[0].weight))


def no_model(model, step):
    return (1 - (at(model, X) - Y.to(model[0].weight)).cos()).mean()


def batches(model, step):
    rows = slice(step % 4, None, 4)
    return cross_entropy(pad(at(model, X[rows]), (0, 1)), (Y[rows, 0] > 0).long())


def wide(model, x):
    return at(model, x) - (x @ torch.linspace(-2, 2, 24).view(2, 12).to(x)).sin().to(
        model[0].weight
    )


def loop(model, step):
    return wide(model, X[step % 4 :: 4]).square().mean()


def wide_terms(model, step):
    return torch_trncg.LeastSquares({"wide": torch_trncg.Term(partial(wide, model), MANY)})


def draw(count):
    return torch.rand(count, 2, dtype=torch.float64)


def terms(model, step):
    residual = lambda x: at(model, x) - (torch.sin(4 * x[:, :1]) * x[:, 1:]).to(model[0].weight)
    both = {"fixed": torch_trncg.Term(residual, MANY), "drawn": torch_trncg.Term(residual, draw)}
    return torch_trncg.LeastSquares(both, balance=True)


# The loss, the class, its options, and the steps before the save.
RUNS = {
    "dense": (fit, "TRNCG", {"seed": 5, "shrink": 0.4}, 8),
    "cg": (fit, "TRNCG", {"memory_limit": 30_000}, 3),
    "quasi-newton": (no_model, "TRNCG", {"memory_limit": 60_000}, 4),
    "batches": (batches, "TRNCG", {}, 6),
    "newton-cg": (fit, "TRNCG", {"method": "newton-cg", "grad_tol": 1e-7}, 4),
    "bounds": (fit, "TRNCG", {"bounds": (-1.5, 1.5)}, 5),
    "terms": (terms, "TRNCG", {}, 2),
    "lbfgs": (fit, "LBFGS", {"max_iter": 30, "line_search_fn": "strong_wolfe"}, 3),
    "loop": (loop, "TRNCG", {}, 70),
    "wide terms": (wide_terms, "TRNCG", {}, 2),
}


def new_model(name, dtype):
    if name in ("loop", "wide terms"):
        layers = nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.LayerNorm(20), nn.Linear(20, 12)
        return nn.Sequential(*layers).to(dtype)
    return nn.Sequential(nn.Linear(2, 12), nn.Tanh(), nn.Linear(12, 1)).to(dtype)


def new_optimizer(kind, model, **options):
    if kind == "LBFGS":
        from torch_trncg.compat import LBFGS

        return LBFGS(model.parameters(), **options)
    return torch_trncg.TRNCG(model.parameters(), **options)


def train(name, model, optimizer, steps):
    for step in steps:
        loss = partial(RUNS[name][0], model, step)
        optimizer.step(loss() if "terms" in name else loss)


def saved(name, dtype):
    _, kind, options, steps = RUNS[name]
    torch.manual_seed(0)
    optimizer = new_optimizer(kind, model := new_model(name, dtype), **options)
    train(name, model, optimizer, range(steps))
    report = {**vars(optimizer.report), "status": optimizer.report.status.name}
    return {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "report": report}


if __name__ == "__main__":
    dtype = torch.float32 if "float32" in sys.argv[1] else torch.float64
    torch.save({name: saved(name, dtype) for name in sys.argv[2:] or RUNS}, sys.argv[1])
