"""What each of the two processes of test_distributed.py runs. It saves what it saw."""

import math
import sys
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
from helpers import flat, mlp, with_backward
from torch import distributed, nn
from torch.nn.functional import mse_loss
from torch.nn.parallel import DistributedDataParallel

from torch_trncg import TRNCG, LeastSquares, Term, chunked, covariance
from torch_trncg.uncertainty import spectrum


def problem(widths=(2, 6, 1)):
    torch.manual_seed(0)
    x = torch.rand(400, 2) * 2 - 1
    return mlp(*widths), x, torch.sin(3 * x[:, :1]) * x[:, 1:]


def replica(rank, style, widths=(2, 6, 1), **options):
    model, x, y = problem(widths)
    x, y = x[rank::2], y[rank::2]
    if style.startswith("ddp"):
        model = DistributedDataParallel(model)
    else:
        options["process_group"] = distributed.group.WORLD
    optimizer = TRNCG(model.parameters(), **options)

    def loss(batch=(x, y)):
        return mse_loss(model(batch[0]), batch[1])

    if style == "chunked":
        size = 70 + 50 * rank
        return model, optimizer, chunked(loss, list(zip(x.split(size), y.split(size), strict=True)))
    return model, optimizer, with_backward(optimizer, loss) if "backward" in style else loss


def newton_cg(rank, style):
    model, optimizer, closure = replica(rank, style, method="newton-cg", grad_tol=1e-4)
    optimizer.run(closure, max_iter=6)
    return flat(model.parameters())


def auto(rank, style):
    (model, optimizer, closure), used = replica(rank, style, (2, 24, 24, 1)), set()
    report = optimizer.run(closure, max_iter=30, callback=lambda now: used.add(now.curvature))
    return flat(model.parameters()), report.loss, sorted(used)


def failures(rank, style):
    """Rank 1 fails at each evaluation in turn, the first included."""
    (model, optimizer, closure), seen = replica(rank, style, stochastic=False), []
    for _ in range(3):
        for k in range(1, 100):
            before, calls = flat(model.parameters()), iter(range(1, 1000))

            def faulty(k=k, calls=calls):
                if next(calls) == k and rank == 1:
                    raise ZeroDivisionError
                return closure()

            try:
                optimizer.step(faulty)
                break
            except (ZeroDivisionError, RuntimeError) as error:
                seen.append((type(error).__name__, torch.equal(flat(model.parameters()), before)))
    return flat(model.parameters()), seen


def error_of(call):
    try:
        call()
    except (ValueError, RuntimeError) as error:
        return str(error)
    return ""


def nan(rank):
    model, optimizer, loss = replica(rank, "group", stochastic=False)
    message = error_of(lambda: optimizer.step(lambda: loss() * (math.nan if rank else 1)))
    start = flat(model.parameters())

    def fenced():
        outside = rank and (flat(model.parameters()) - start).norm() > 0.1
        return loss() * (math.nan if outside else 1)

    optimizer.step(fenced)
    return message, flat(model.parameters()), float((flat(model.parameters()) - start).norm())


def stops(rank):
    model, optimizer, loss = replica(rank, "group")
    by_time = optimizer.run(loss, max_time=1000 * rank).status.name
    by_callback = optimizer.run(loss, callback=lambda _: rank == 1).status.name
    return by_time, by_callback, flat(model.parameters())


def batches(rank):
    _, x, y = problem()
    layers = nn.Linear(2, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 1)
    model = DistributedDataParallel(nn.Sequential(*layers))
    optimizer, first = TRNCG(model.parameters()), mse_loss(model(x), y).item()
    torch.manual_seed(rank)
    for _ in range(40):
        rows = torch.randint(400, (64 + rank,))
        optimizer.step(lambda rows=rows: mse_loss(model(x[rows]), y[rows]))
    return flat(model.state_dict().values()), optimizer.report.loss / first


def ordinary_loop(rank, style):
    (model, optimizer, loss), points = replica(rank, style), []
    for _ in range(30):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        points.append(flat(model.parameters()))
    return torch.stack(points)


def collective(rank):
    """With kinks, the ranks' derivative checks would differ, and so would their calls."""
    progress = []
    for seed in range(10):
        torch.manual_seed(seed)
        model = DistributedDataParallel(
            mlp(2, 10, 1, activation=nn.ReLU).float(), static_graph=seed % 2 == 1
        )
        x, optimizer, logged = torch.rand(80, 2).float()[rank::2], TRNCG(model.parameters()), []

        def loss(model=model, x=x, logged=logged):
            value = mse_loss(model(x), x.sum(1, keepdim=True).cos())
            logged.append(value.detach() / 2)
            distributed.all_reduce(logged[-1])
            return value

        report = optimizer.run(with_backward(optimizer, loss), max_iter=15)
        progress.append((len(logged), report.loss / logged[0].item(), model.static_graph))
    return progress


def bounded(rank):
    """Each rank has a held-out value of its own, and only their mean is least at the third step."""
    (model, optimizer, loss), seen = replica(rank, "group", bounds=(-0.4, 0.4)), []
    values = iter([[9, 1, 8, 3, 9, 9, 9], [9, 8, 1, 3, 9, 9, 9]][rank])

    def closure():
        seen.append(flat(model.parameters()).abs().max().item())
        return loss()

    report = optimizer.run(closure, max_iter=6, validate=values.__next__)
    return flat(model.parameters()), max(seen), report.loss == optimizer.history[2].loss


def line():
    torch.manual_seed(0)
    x = torch.randn(40_000, 2).sort(0).values
    return mlp(2, 1), x, x[:, :1] + 0.1 * x[:, 1:] ** 3 + 0.1 * torch.randn(len(x), 1)


def terms(rank):
    """The first rank has so few rows that it takes them all, while the second samples its own."""
    results = []
    for group in (None, distributed.group.WORLD):
        model, x, y = line()
        model, mine = (
            model if group else DistributedDataParallel(model),
            slice(*[(100,), (100, None)][rank]),
        )
        fit = lambda x, y, model=model: model(x) - y
        optimizer = TRNCG(model.parameters(), process_group=group)
        broken = LeastSquares({"data": Term(fit, x[mine], y[mine] * (math.nan if rank else 1))})
        message = error_of(lambda optimizer=optimizer, broken=broken: optimizer.step(broken))
        loss = LeastSquares({"data": Term(fit, x[mine], y[mine])}, balance=True)
        optimizer.step(loss)
        # As usual, only the first rank's state is saved.
        distributed.broadcast_object_list(saved := [optimizer.state_dict()], src=0)
        optimizer.load_state_dict(saved[0])
        report = optimizer.run(loss)
        results.append(
            (flat(model.parameters()), report.status.name, report.terms["data"], message)
        )
    return results


def errors(rank):
    """Unequal shares of the rows, and a prior that both have. With no rank, it has all rows."""
    (model, x, y), results = line(), []
    x, y = x[::200], y[::200]
    mine = slice(None) if rank is None else slice(*[(30,), (30, None)][rank])
    wrapped = model if rank is None else DistributedDataParallel(model)
    data = Term(lambda x, y: wrapped(x) - y, x[mine], y[mine])
    loss = LeastSquares({"data": data, "prior": Term(lambda: model[0].bias, weight=0.5)})
    TRNCG(params := list(model.parameters())).run(loss)
    for quick in (math.inf, 0):
        with mock.patch.object(spectrum, "_QUICK_SVD", quick):
            band = covariance(loss, params, sigma={"prior": 0.1}, of=lambda: model(x[:5]))
            results.append(band.matrix.flatten())
    group = None if rank is None else distributed.group.WORLD
    summed = lambda: (model(x[mine]) - y[mine]).square().sum()
    TRNCG(params, process_group=group).run(summed)
    for likelihood in (False, True):
        found = covariance(summed, params, likelihood=likelihood, process_group=group)
        results.append(found.matrix.flatten())
    return torch.cat(results)


def masked(rank):
    """A hook masks the first column of a weight's gradient."""
    model, optimizer, loss = replica(rank, "ddp backward")
    before, weight = model.module[0].weight.detach().clone(), model.module[0].weight
    weight.register_hook(lambda gradient: gradient * (torch.arange(2) > 0))
    report = optimizer.run(loss, max_iter=25)
    return (weight.detach() - before).abs().amax(0), report.loss, flat(model.parameters())


def pseudo_time(rank):
    torch.manual_seed(0)
    net = DistributedDataParallel(mlp(1, 8, 1))
    equation = lambda t: torch.autograd.grad((u := net(t)).sum(), t, create_graph=True)[0] + u
    t = torch.linspace(0, 1, 90)[rank::2, None].requires_grad_()
    terms = {"law": Term(equation, t, field=net), "start": Term(lambda: net(torch.zeros(1, 1)) - 1)}
    (optimizer := TRNCG(net.parameters())).run(LeastSquares(terms), max_iter=30)
    phases = [row.inertias for row in optimizer.history]
    return flat(net.parameters()), phases, (net(t) - (-t).exp()).abs().max().item()


def unequal(rank):
    model, optimizer, loss = replica(rank, "group")
    model[0].bias.data += rank
    return error_of(lambda: optimizer.step(loss))


def sharded(_):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model, x, y = problem()
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    return error_of(lambda: TRNCG(model.parameters()).step(lambda: mse_loss(model(x), y)))


STYLES = ("ddp", "ddp backward", "group", "chunked")

if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    store = distributed.FileStore(str(folder / "store"), 2)
    distributed.init_process_group(
        "gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=120)
    )
    results = {
        f.__name__: f(rank)
        for f in (nan, stops, batches, collective, bounded, terms, unequal, sharded)
    }
    results |= {f.__name__: f(rank) for f in (errors, masked, pseudo_time)}
    for style in STYLES:
        results[f"newton_cg {style}"] = newton_cg(rank, style)
        results[f"auto {style}"] = auto(rank, style)
    for style in ("ddp", "group"):
        results[f"loop {style}"] = ordinary_loop(rank, style)
    for style in STYLES[:3]:
        results[f"failures {style}"] = failures(rank, style)
    torch.save(results, folder / f"{rank}.pt")
    distributed.destroy_process_group()
