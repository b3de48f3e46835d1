"""A compiled DeepXDE model as a `LeastSquares`. Only this file imports DeepXDE."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .terms import LeastSquares, Term


class _Unique(int):
    """An index that equals no other.

    DeepXDE caches boundary values by (id(points), start, stop). The id of a freed array comes back,
    so with plain indices the values could be those of other points.
    """

    __hash__, __eq__ = object.__hash__, object.__eq__


def from_deepxde(
    model: Any, *, balance: bool = False, pseudo_time: bool = False
) -> tuple[list[Tensor], LeastSquares]:
    """The parameters and the loss of a compiled `deepxde.Model`, on its present points.

    Args:
        model: Its data must be a `PDE` or a `TimePDE`, and its loss the mean squared error.
        balance: As for `LeastSquares`.
        pseudo_time: Whether output j of the network is the `field` of equation j.

    Returns:
        The network's parameters with the external trainable variables, and a term for each of
        DeepXDE's losses, in its order and with its weights.

    Example:
        >>> import deepxde as dde
        >>> interval, net = dde.geometry.Interval(0, 1), dde.nn.FNN([1, 8, 1], "tanh", "He normal")
        >>> ends = dde.icbc.DirichletBC(interval, lambda x: x, lambda x, on: on)
        >>> data = dde.data.PDE(interval, lambda x, u: dde.grad.hessian(u, x), ends, 20, 2)
        >>> (model := dde.Model(data, net)).compile("L-BFGS", verbose=0)
        >>> params, loss = from_deepxde(model)
        >>> list(TRNCG(params).run(loss, max_iter=5).terms)
        ['equation 0', 'condition 0 (DirichletBC)']
    """
    _require_supported(model)
    equations = _equations(model, pseudo_time)
    terms = {f"equation {number}": term for number, term in enumerate(equations)}
    start = 0
    for number, (condition, count) in enumerate(
        zip(model.data.bcs, model.data.num_bcs, strict=True)
    ):
        name = f"condition {number} ({type(condition).__name__})"
        if not count:
            raise ValueError(f"from_deepxde finds no point for {name}. Add some, or leave it out.")
        terms[name], start = _condition(model, condition, start, start + count), start + count
    if (weights := model.loss_weights) is not None:
        weights = torch.as_tensor(weights).reshape(-1).tolist()
        if len(weights) not in (1, len(terms)):
            raise ValueError(f"The model has {len(weights)} loss_weights for {len(terms)} losses.")
        for term, weight in zip(terms.values(), len(terms) * weights, strict=False):
            term.weight = weight
    params = [*model.net.parameters(), *model.external_trainable_variables]
    return params, LeastSquares(terms, balance=balance)


def _require_supported(model: Any) -> None:
    import deepxde as dde

    if not isinstance(model, dde.Model) or not isinstance(model.net, torch.nn.Module):
        raise TypeError(f"from_deepxde needs a dde.Model on PyTorch; got {type(model).__name__}.")
    if model.outputs_losses_train is None:
        raise ValueError("Call model.compile first: it sets the loss, its weights and constants.")
    kind, swap = type(model.data), "Set torch.optim.LBFGS = torch_trncg.compat.LBFGS instead."
    if any(getattr(kind, n) is not getattr(dde.data.PDE, n) for n in ("losses", "losses_train")):
        raise ValueError(f"from_deepxde takes a PDE or a TimePDE, and not {kind.__name__}. {swap}")
    if regularizer := model.net.regularizer:
        raise ValueError(f"from_deepxde takes no regularizer; this net has {regularizer}. {swap}")
    probe = torch.tensor([[0.5], [-3.0]])
    for function in _loss_functions(model):
        if not torch.allclose(function(0 * probe, probe), probe.square().mean()):
            name = getattr(function, "__name__", function)
            raise ValueError(f"from_deepxde takes only the loss MSE, and not {name}. {swap}")


def _loss_functions(model: Any) -> list[Callable[[Tensor, Tensor], Tensor]]:
    """The model's loss functions. It does not keep them, so they are caught as it passes them."""
    found: list[Callable[[Tensor, Tensor], Tensor]] = []

    def note(targets: Any, outputs: Tensor, functions: Any, *_: Any, **__: Any) -> Tensor:
        found.extend(functions if isinstance(functions, list | tuple) else [functions])
        return outputs.sum()

    weights, model.loss_weights, model.data.losses_train = model.loss_weights, None, note
    try:
        model.outputs_losses_train(model.data.train_x[:2], None, None)
    finally:
        model.loss_weights = weights
        del model.data.losses_train
    return found


@contextmanager
def _outputs(model: Any, x: Tensor, auxiliary: Tensor | None = None) -> Iterator[Tensor]:
    import deepxde as dde

    model.net.auxiliary_vars = auxiliary
    try:
        yield model.net(x)
    finally:
        dde.grad.clear()  # It keeps every derivative that it has computed.


def _rows(model: Any, start: int, stop: int | None) -> list[Tensor]:
    """Copies of the points, and of the auxiliary variables if there are any."""
    data = model.data
    arrays = [data.train_x, *([] if data.train_aux_vars is None else [data.train_aux_vars])]
    points, *rest = (torch.tensor(array[start:stop]) for array in arrays)
    return [points.requires_grad_(), *rest]


def _equations(model: Any, pseudo_time: bool) -> list[Term]:
    import deepxde as dde

    def residuals(x: Tensor, auxiliary: Tensor | None = None) -> list[Tensor]:
        with _outputs(model, x, auxiliary) as u:
            given = [x, (u, model.net) if dde.config.autodiff == "forward" else u, auxiliary]
            found = model.data.pde(*given[: dde.utils.get_num_args(model.data.pde)])
        return list(found) if isinstance(found, list | tuple) else [found]

    def equation(number: int, *rows: Tensor) -> Tensor:
        return residuals(*rows)[number]

    def field(columns: slice, x: Tensor, auxiliary: Tensor | None = None) -> Tensor:
        with _outputs(model, x, auxiliary) as u:
            return u[:, columns]

    rows = _rows(model, sum(model.data.num_bcs), None)
    widths = [r[0].numel() for r in residuals(*(t[:2] for t in rows))] if model.data.pde else []
    if pseudo_time and sum(widths) != (outputs := model.net(_rows(model, 0, 2)[0]).shape[1]):
        raise ValueError(
            f"pseudo_time=True pairs each equation with an output, and the model has {sum(widths)} "
            f"equations and {outputs} outputs. Write its Terms yourself, with field=."
        )
    fields = [
        partial(field, slice(sum(widths[:n]), sum(widths[: n + 1]))) for n in range(len(widths))
    ]
    return [
        Term(partial(equation, number), *rows, field=own if pseudo_time else None)
        for number, own in enumerate(fields)
    ]


def _condition(model: Any, condition: Any, start: int, stop: int) -> Term:
    import deepxde as dde

    def measured(x: Tensor, values: Tensor) -> Tensor:
        with _outputs(model, x) as u:
            if isinstance(condition, dde.icbc.PointSetOperatorBC):
                return condition.func(x, u, x.detach().cpu().numpy()) - values
            return u[:, condition.component].reshape(len(u), -1) - values

    def error(array: Any, rows: list[Tensor], first: int, last: int) -> Tensor:
        with _outputs(model, *rows) as u:
            return condition.error(array, rows[0], u, first, last)

    is_plain = type(condition).error is dde.icbc.PointSetBC.error and condition.values.dim() == 2
    if getattr(condition, "batch_size", None) or (is_plain and len(condition.values) > 1):
        return Term(measured, torch.tensor(condition.points).requires_grad_(), condition.values)
    array, unique = model.data.train_x.copy(), partial(map, _Unique)
    own = partial(error, array[start:stop], _rows(model, start, stop), *unique((0, stop - start)))
    whole = partial(error, array, _rows(model, 0, None), *unique((start, stop)))
    # An operator may look at all of the points, as an integral does.
    try:
        return Term(own if torch.allclose(own(), whole(), rtol=1e-4, atol=1e-6) else whole)
    except (RuntimeError, IndexError):
        return Term(whole)
