"""`from_deepxde` against DeepXDE's own losses."""

import os

import numpy as np
import pytest
import torch

from torch_trncg import TRNCG
from torch_trncg.compat import from_deepxde

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde

SQUARE, POINTS = dde.geometry.Rectangle([0, 0], [1, 1]), np.random.default_rng(0).random((12, 2))


@pytest.fixture(autouse=True)
def _float64():
    before = dde.config.default_float()
    dde.config.set_default_float("float64")
    yield
    dde.config.set_default_float(before)
    dde.config.set_default_autodiff("reverse")


def first(x):
    return x[:, :1]


def on(_, boundary):
    return boundary


def poisson(x, u):
    return dde.grad.hessian(u, x, i=0, j=0) + dde.grad.hessian(u, x, i=1, j=1) - 1


def system(x, u):
    return [
        dde.grad.jacobian(u, x, i=0, j=0) - u[:, 1:],
        dde.grad.jacobian(u, x, i=1, j=1) + u[:, :1],
    ]


def compiled(pde=poisson, bcs=None, outputs=1, net=None, compiling=None, **given):
    bcs = dde.icbc.DirichletBC(SQUARE, first, on) if bcs is None else bcs
    data = dde.data.PDE(SQUARE, pde, bcs, 30, 16, **given)
    model = dde.Model(data, net or dde.nn.FNN([2, 8, outputs], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3, verbose=0, **compiling or {})
    return model


def many_conditions():
    return compiled(
        bcs=[
            dde.icbc.NeumannBC(SQUARE, first, on),
            dde.icbc.RobinBC(SQUARE, lambda x, u: u, on),
            dde.icbc.PeriodicBC(SQUARE, 0, lambda x, on: on and x[0] == 0),
            dde.icbc.OperatorBC(SQUARE, lambda x, u, _: u - u.mean(), on),
            dde.icbc.PointSetBC(POINTS, first(POINTS)),
            dde.icbc.PointSetOperatorBC(POINTS, first(POINTS), lambda x, u, _: 2 * u),
        ]
    )


def in_time():
    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    start = dde.icbc.IC(domain, first, lambda _, initial: initial)
    data = dde.data.TimePDE(domain, poisson, [start], 30, 10, 10)
    model = dde.Model(data, dde.nn.FNN([2, 8, 1], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3, verbose=0)
    return model


def resampled():
    model = compiled()
    for _ in range(5):
        from_deepxde(model)[1]()
        model.data.resample_train_points(True, True)
    return model


def anchored():
    (model := compiled(bcs=[])).data.replace_with_anchors(POINTS)
    return model


def forward():
    dde.config.set_default_autodiff("forward")
    return compiled(lambda x, u: dde.grad.jacobian(u, x, j=0)[0] - u[0])


MODELS = {
    "a weighted system": lambda: compiled(
        system, outputs=2, compiling={"loss_weights": [1, 3, 50]}
    ),
    "equations of two widths": lambda: compiled(
        lambda x, u: [torch.cat(system(x, u), 1), u[:, 0] - 1],
        outputs=2,
        compiling={"loss_weights": [7, 2, 1]},
    ),
    "many conditions": many_conditions,
    "in time": in_time,
    "resampled": resampled,
    "anchored": anchored,
    "forward": forward,
    "auxiliary": lambda: compiled(lambda x, u, a: poisson(x, u) - a, auxiliary_var_function=first),
    "no equation": lambda: compiled(None, dde.icbc.PointSetBC(POINTS, first(POINTS))),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_term_is_deepxdes_own(name):
    model = MODELS[name]()
    params, loss = from_deepxde(model)
    optimizer, data = TRNCG(params), model.data
    for _ in range(2):
        ours = [loss.terms[key].weight * value for key, value in loss.values().items()]
        theirs = model.outputs_losses_train(data.train_x, None, data.train_aux_vars)[1]
        # One term holds all the equations.
        equations, conditions = theirs.tensor_split([len(theirs) - len(data.bcs)])
        expected = [equations.sum().item()] * bool(len(equations)) + conditions.tolist()
        assert ours == pytest.approx(expected, rel=1e-10, abs=1e-25)
        optimizer.step(loss)


def test_readings_in_batches_count_whole_and_a_constant_is_trained():
    rate, target = dde.Variable(1.0), np.exp(2 * first(POINTS))
    readings = dde.icbc.PointSetBC(POINTS, target, batch_size=4)
    pde = lambda x, u: dde.grad.jacobian(u, x, j=0) - rate * u
    model = compiled(pde, readings, compiling={"external_trainable_variables": rate})
    params, loss = from_deepxde(model)
    expected = np.square(model.predict(POINTS) - target).mean()
    assert [*loss.values().values()][1] == pytest.approx(expected, rel=1e-10)
    TRNCG(params).run(loss, max_iter=60)
    assert rate.item() == pytest.approx(2, rel=0.02)


def test_pseudo_time_pairs_outputs_with_equations():
    model = compiled(system, outputs=2)
    fields = [term.field for term in from_deepxde(model, pseudo_time=True)[1].terms.values()]
    x = torch.tensor(POINTS)
    assert torch.allclose(fields[0](x), model.net(x))
    assert fields[1] is None
    with pytest.raises(ValueError, match="1 equations and 2 outputs"):
        from_deepxde(compiled(lambda x, u: system(x, u)[0], outputs=2), pseudo_time=True)


def test_a_system_is_called_once_for_all_its_equations():
    calls = []
    model = compiled(lambda x, u: (calls.append(x), system(x, u))[1], outputs=2)
    loss = from_deepxde(model)[1]
    calls.clear()
    loss()
    assert len(calls) == 1


def test_with_balance_the_unit_of_one_equation_does_not_matter():
    net = dde.nn.FNN([2, 8, 2], "tanh", "Glorot normal")

    def direction(unit):
        pde = lambda x, u: [system(x, u)[0], unit * system(x, u)[1]]
        term = from_deepxde(compiled(pde, net=net), balance=True)[1].terms["equations"]
        residuals = term.fn(torch.tensor(POINTS, requires_grad=True)).detach()
        return residuals / residuals.norm()

    assert torch.allclose(direction(1), direction(1e6))


def test_setting_up_runs_the_network_on_few_of_many_points():
    doubled = dde.icbc.PointSetOperatorBC(POINTS, first(POINTS), lambda x, u, _: 2 * u)
    data = dde.data.PDE(SQUARE, poisson, doubled, 20_000, train_distribution="pseudo")
    model, counts = dde.Model(data, dde.nn.FNN([2, 4, 1], "tanh", "Glorot normal")), []
    model.compile("adam", lr=1e-3, verbose=0)
    model.net.register_forward_hook(lambda _, inputs, __: counts.append(len(inputs[0])))
    from_deepxde(model)
    assert max(counts) < 2000


def test_a_condition_on_all_points_is_seen_where_the_network_starts_at_zero():
    model = compiled(bcs=dde.icbc.OperatorBC(SQUARE, lambda x, u, _: u - u.mean(), on))
    last = model.net.linears[-1].weight
    torch.nn.init.zeros_(last)
    loss = from_deepxde(model)[1]
    assert not last.any()
    torch.nn.init.normal_(last)
    theirs = model.outputs_losses_train(model.data.train_x, None, None)[1]
    assert list(loss.values().values()) == pytest.approx(theirs.tolist())


def test_an_l2_regularizer_decays_the_network_and_not_the_constants():
    """With one bias b and a constant c, (b - c)² + (b - 1)² + b²/4 is least at b = c = 0.8."""
    level, net = dde.Variable(0.0), dde.nn.FNN([2, 1], "tanh", "zeros", ["l2", 0.5])
    net.linears[0].weight.requires_grad_(False)
    readings = dde.icbc.PointSetBC(POINTS, np.ones((len(POINTS), 1)))
    given = {"external_trainable_variables": level}
    params, loss = from_deepxde(
        compiled(lambda x, u: u - level, readings, net=net, compiling=given)
    )
    TRNCG(params).run(loss)
    assert (net.linears[0].bias.item(), level.item()) == pytest.approx((0.8, 0.8))


def integral():
    data = dde.data.IDE(dde.geometry.Interval(0, 1), lambda x, u, _: u, [], 3, num_domain=5)
    (model := dde.Model(data, dde.nn.FNN([1, 4, 1], "tanh", "He normal"))).compile("L-BFGS")
    return model


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: compiled(compiling={"loss": "MAE"}), "mean_absolute_error"),
        (lambda: compiled(net=dde.nn.FNN([2, 4, 1], "tanh", "He normal", ["l1", 0.1])), "l1"),
        (integral, "IDE"),
        (lambda: dde.Model(compiled().data, compiled().net), "compile"),
    ],
)
def test_what_would_be_another_loss_is_refused_by_name(build, named):
    with pytest.raises(ValueError, match=f"from_deepxde.*{named}|Call model.{named}"):
        from_deepxde(build())
