"""A compiled DeepXDE model as a `LeastSquares`. Only this file imports DeepXDE."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ..closures.parameters import Parameters
from ..graph.nodes import backward
from ..linalg.vectors import norm, probe_like
from .terms import TILE, LeastSquares, Term

_PROBES = 16


class _Unique(int):
    """An index that equals no other.

    DeepXDE caches boundary values by (id(points), start, stop). The id of a freed array comes back,
    so with plain indices the values could be those of other points.
    """

    __hash__, __eq__ = object.__hash__, object.__eq__


def from_deepxde(
    model: Any, *, balance: bool = False, pseudo_time: bool = False
) -> tuple[list[Any], LeastSquares]:
    """The parameters and the loss of a compiled `deepxde.Model`, on its present points.

    Args:
        model: Its data must be a `PDE` or a `TimePDE`, and its loss the mean squared error.
        balance: As for `LeastSquares`.
        pseudo_time: Whether output j of the network is the `field` of equation j.

    Returns:
        The network's parameters with the external trainable variables, and the sum of DeepXDE's
        losses with its weights: one term for the equations, and one for each condition. With an L2
        regularizer the parameters come as two groups, and the network's has that `weight_decay`.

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
    data, weights = model.data, [1.0] if model.loss_weights is None else model.loss_weights
    network, constants = list(model.net.parameters()), list(model.external_trainable_variables)
    system = _System(model)
    count, weights = len(system.widths) + len(data.bcs), torch.as_tensor(weights).flatten().tolist()
    if len(weights) not in (1, count):
        raise ValueError(f"The model has {len(weights)} loss_weights for {count} losses.")
    weights, terms, start = (count * weights)[:count], {}, 0
    if equations := len(system.widths):
        name = "equation 0" if equations == 1 else "equations"
        terms[name] = system.term(weights[:equations], balance=balance, pseudo_time=pseudo_time)
    for number, (condition, rows) in enumerate(zip(data.bcs, data.num_bcs, strict=True)):
        name = f"condition {number} ({type(condition).__name__})"
        if not rows:
            raise ValueError(f"from_deepxde finds no point for {name}. Add some, or leave it out.")
        terms[name] = _condition(model, condition, start, start := start + rows)
        terms[name].weight = weights[equations + number]
    loss = LeastSquares(terms, balance=balance)
    if not model.net.regularizer:
        return [*network, *constants], loss
    # DeepXDE gives an L2 regularizer to its own optimizers in this way.
    groups = [{"params": network, "weight_decay": model.net.regularizer[1]}, {"params": constants}]
    return [group for group in groups if group["params"]], loss


def _require_supported(model: Any) -> None:
    import deepxde as dde

    if not isinstance(model, dde.Model) or not isinstance(model.net, torch.nn.Module):
        raise TypeError(f"from_deepxde needs a dde.Model on PyTorch; got {type(model).__name__}.")
    if model.outputs_losses_train is None:
        raise ValueError("Call model.compile first: it sets the loss, its weights and constants.")
    kind, swap = type(model.data), "Set torch.optim.LBFGS = torch_trncg.compat.LBFGS instead."
    if any(getattr(kind, n) is not getattr(dde.data.PDE, n) for n in ("losses", "losses_train")):
        raise ValueError(f"from_deepxde takes a PDE or a TimePDE, and not {kind.__name__}. {swap}")
    regularizer: Any = model.net.regularizer
    if regularizer and regularizer[0] != "l2":
        raise ValueError(
            f"from_deepxde takes only an L2 regularizer, and not {regularizer}. {swap}"
        )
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


def _rows(model: Any, index: Any) -> list[Tensor]:
    """Copies of these points, and of their auxiliary variables if there are any."""
    data = model.data
    arrays = [data.train_x, *([] if data.train_aux_vars is None else [data.train_aux_vars])]
    points, *rest = (torch.tensor(array[index]) for array in arrays)
    return [points.requires_grad_(), *rest]


def _some_points(model: Any) -> list[int]:
    """The places of a few of the equations' points, from all over the list."""
    places = range(sum(model.data.num_bcs), len(model.data.train_x))
    return list(places[:: len(places) // TILE + 1])


@contextmanager
def _nearby(model: Any) -> Iterator[Parameters]:
    """Move the parameters a little for a while, since a zero start hides what a residual uses."""
    every = [*model.net.parameters(), *model.external_trainable_variables]
    flat = Parameters([parameter for parameter in every if parameter.requires_grad])
    start = flat.read()
    try:
        flat.load(start + 0.1 * probe_like(start) * torch.where(start == 0, 1, start))
        yield flat
    finally:
        flat.load(start)


class _System:
    """A model's equations. One call of its `pde` gives them all, so they are one term."""

    def __init__(self, model: Any) -> None:
        self._model, self._some = model, _rows(model, _some_points(model))
        self.widths = [r.shape[1] for r in self._residuals(*self._some)] if model.data.pde else []

    def term(self, weights: list[float], *, balance: bool, pseudo_time: bool) -> Term:
        model, columns = self._model, sum(self.widths)
        if pseudo_time and columns != (outputs := model.net(self._some[0]).shape[1]):
            raise ValueError(
                f"pseudo_time=True pairs each equation with an output, and the model has {columns} "
                f"equations and {outputs} outputs. Write its Terms yourself, with field=."
            )
        # `balance` gives the whole term one factor, so its equations are balanced here, once.
        traces = self._traces() if balance else [1.0] * len(weights)
        shares = [weight / trace for weight, trace in zip(weights, traces, strict=True)]
        # With these scales the columns' mean square is the weighted mean of the equations' own.
        squares = [s / n for s, n in zip(shares, self.widths, strict=True) for _ in range(n)]
        scales = self._some[0].new_tensor(squares).mul_(columns / (sum(shares) or 1)).sqrt_()

        def equations(*rows: Tensor) -> Tensor:
            return torch.cat(self._residuals(*rows), 1) * scales

        def field(*rows: Tensor) -> Tensor:
            with _outputs(model, *rows) as u:
                return u * scales

        rows = _rows(model, slice(sum(model.data.num_bcs), None))
        return Term(equations, *rows, weight=sum(weights), field=field if pseudo_time else None)

    def _traces(self) -> list[float]:
        """Each equation's trace of JᵀJ, estimated from products with random vectors."""
        traces = []
        with _nearby(self._model) as flat:
            for own in self._residuals(*self._some):
                probes = [probe_like(own, seed) for seed in range(_PROBES * own.requires_grad)]
                pulled = (flat.join(backward([own], flat.parameters, [u])) for u in probes)
                traces.append(sum(norm(gradient) ** 2 for gradient in pulled) / own.numel())
        return [trace if 0 < trace < math.inf else 1.0 for trace in traces]

    def _residuals(self, x: Tensor, auxiliary: Tensor | None = None) -> list[Tensor]:
        import deepxde as dde

        model = self._model
        with _outputs(model, x, auxiliary) as u:
            given = [x, (u, model.net) if dde.config.autodiff == "forward" else u, auxiliary]
            found = model.data.pde(*given[: dde.utils.get_num_args(model.data.pde)])
        listed = found if isinstance(found, list | tuple) else [found]
        return [residuals.reshape(len(x), -1) for residuals in listed]


def _condition(model: Any, condition: Any, start: int, stop: int) -> Term:
    import deepxde as dde

    def measured(x: Tensor, values: Tensor) -> Tensor:
        with _outputs(model, x) as u:
            if isinstance(condition, dde.icbc.PointSetOperatorBC):
                return condition.func(x, u, x.detach().cpu().numpy()) - values
            return u[:, condition.component].reshape(len(u), -1) - values

    def among(index: Any, first: int) -> Callable[[], Tensor]:
        """The condition's error, with the network run on these points. Its own start at `first`."""
        array, rows = model.data.train_x[index].copy(), _rows(model, index)
        span = _Unique(first), _Unique(first + stop - start)

        def error() -> Tensor:
            with _outputs(model, *rows) as u:
                return condition.error(array, rows[0], u, *span)

        return error

    is_plain = type(condition).error is dde.icbc.PointSetBC.error and condition.values.dim() == 2
    if getattr(condition, "batch_size", None) or (is_plain and len(condition.values) > 1):
        return Term(measured, torch.tensor(condition.points).requires_grad_(), condition.values)
    own = among(slice(start, stop), 0)
    wider = among([*range(sum(model.data.num_bcs)), *_some_points(model)], start)
    # An operator may look at all of the points, as an integral does.
    with _nearby(model) as flat, suppress(RuntimeError, IndexError):
        alone, beside_others = own().detach(), wider().detach()
        if (alone - beside_others).norm() <= flat.eps**0.5 * beside_others.norm():
            return Term(own)
    return Term(among(slice(None), start))
