"""`loss.backward(); opt.step()`, and what programs do around it."""

import copy
import io
import math

import pytest
import torch
from helpers import flat, mlp
from networks import MODELS, X, Y, batch_loss, error_of
from torch import nn
from torch.nn import functional as F

from torch_trncg import TRNCG, Status


def train(model, optimizer, steps, after_backward=lambda: None):
    for step in steps:
        optimizer.zero_grad()
        batch_loss(model, step)().backward()
        after_backward()
        optimizer.step()
    return optimizer


def trained(steps=100, **options):
    torch.manual_seed(0)
    model = mlp(4, 16, 12)
    return model, train(model, TRNCG(model.parameters(), **options), range(steps))


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("evaluates", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model_is_trained_and_resumes_bit_for_bit_from_either_mode(name, evaluates):
    model = MODELS[name]()
    optimizer = train(model, TRNCG(model.parameters()), range(130))
    assert error_of(model) < 0.35
    if evaluates:
        optimizer.eval()
    weights, state = through_a_file((model.state_dict(), optimizer.state_dict()))
    (twin := MODELS[name]()).load_state_dict(weights)
    (resumed := TRNCG(twin.parameters())).load_state_dict(state)
    assert resumed.report == optimizer.report
    for own in ((model, optimizer), (twin, resumed)):
        torch.manual_seed(1)
        own[1].train()
        train(*own, range(130, 155)).eval()
    assert torch.equal(*(flat(own.state_dict().values()) for own in (model, twin)))


def test_eval_gives_a_better_model_and_changes_no_later_step():
    (model, optimizer), (twin, undisturbed) = trained(300), trained(300)
    at_the_iterate = error_of(model)
    with torch.inference_mode():
        optimizer.eval()
    optimizer.eval()
    assert error_of(model) < at_the_iterate
    with pytest.raises(RuntimeError, match=r"opt\.train\(\)"):
        optimizer.step()
    optimizer.train()
    optimizer.train()
    train(model, optimizer, range(5))
    train(twin, undisturbed, range(5))
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def move_of(*rates, later=1.0, **options):
    """How far each of some equal matrices moves in a step, once every rate is multiplied."""
    weights = [nn.Parameter(torch.eye(3)) for _ in rates]
    groups = [
        {"params": w, **({"lr": lr} if lr is not None else {})}
        for w, lr in zip(weights, rates, strict=True)
    ]
    optimizer = TRNCG(groups, **options)
    for weight, group in zip(weights, optimizer.param_groups, strict=True):
        weight.grad, group["lr"] = torch.ones(3, 3), later * group["lr"]
    optimizer.step()
    return [float((weight.detach() - torch.eye(3)).norm()) for weight in weights]


def test_only_ratios_of_rates_count():
    (whole,) = move_of(None)
    assert move_of(None, lr=3e-4) == move_of(None, later=1e-3) == [whole]
    assert move_of(1e-3, 1e-4, 0, lr=1e-3) == pytest.approx([whole, whole / 10, 0])
    assert move_of(None, lr=1e-3, later=0.25) == pytest.approx([whole / 4])
    assert move_of(None, lr=1e-3, later=10) == [whole]
    assert move_of(None, step_scale=3) == pytest.approx([3 * whole])


def test_a_warm_up_from_zero_and_a_decay_do_no_harm():
    optimizer = TRNCG((model := mlp(4, 16, 12)).parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 20, 1 - k / 300))
    for step in range(300):
        train(model, optimizer, [step])
        scheduler.step()
    assert error_of(model) < 0.02


@pytest.mark.parametrize("how", ["loop", "closure", "run"])
def test_a_group_with_a_rate_of_zero_stays_under_any_step(how):
    model = mlp(4, 16, 12)
    groups = [{"params": model[0].parameters(), "lr": 0}, {"params": model[2].parameters()}]
    optimizer, held, error = (
        TRNCG(groups, weight_decay=1e-4),
        flat(model[0].parameters()),
        error_of(model),
    )
    if how == "loop":
        train(model, optimizer, range(60)).eval()
    elif how == "run":
        optimizer.run(batch_loss(model, 0), max_iter=5)
    for step in range(60 * (how == "closure")):
        optimizer.step(batch_loss(model, step))
    assert torch.equal(flat(model[0].parameters()), held)
    assert error_of(model) < error / 2


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_gradient_that_is_not_finite_changes_nothing_and_many_are_an_error(value):
    model, optimizer = trained(101)
    state, before = copy.deepcopy(optimizer.state[model[0].weight]), flat(model.parameters())
    spoil = lambda: model[2].bias.grad[3].fill_(value)
    train(model, optimizer, [0], spoil)
    for name in ("step", "iterate", "average", "exp_avg", "exp_avg_sq"):
        assert torch.equal(optimizer.state[model[0].weight][name], state[name])
    with pytest.warns(UserWarning, match="skips"), pytest.raises(FloatingPointError, match="row"):
        train(model, optimizer, range(100), spoil)
    assert torch.equal(flat(model.parameters()), before)
    train(model, optimizer, range(100))
    assert error_of(model) < 0.1


@pytest.mark.parametrize(("place", "factor"), [(0, 1e12), (150, 1e4), (150, 1e100), (150, 0)])
def test_one_outlier_does_not_undo_the_run(place, factor):
    torch.manual_seed(0)
    optimizer = TRNCG((model := mlp(4, 16, 12)).parameters())
    train(model, optimizer, range(place))
    train(model, optimizer, [place], lambda: [p.grad.mul_(factor) for p in model.parameters()])
    train(model, optimizer, range(place + 1, 200))
    assert error_of(model) < 2 * error_of(trained(200)[0])


@pytest.mark.parametrize("factor", [2.0**-50, 2.0**50])
def test_the_scale_of_the_loss_does_not_matter(factor):
    torch.set_default_dtype(torch.float32)
    weights = []
    for scale in (1.0, factor):
        optimizer = TRNCG([weight := nn.Parameter(torch.tensor([[1.0, 2], [3, 5]]))])
        for _ in range(8):
            weight.grad = scale * weight.detach()
            optimizer.step()
        weights.append(weight)
    assert torch.allclose(*weights, rtol=1e-2)


def test_a_parameter_with_no_gradient_is_left_alone_and_joins_when_it_gets_one():
    model = mlp(4, 16, 16, 12)
    model[2].requires_grad_(False)
    optimizer, held = TRNCG(model[2:].parameters(), weight_decay=1e-5), flat(model[2].parameters())
    train(model, optimizer, range(100), model[0].zero_grad)
    assert torch.equal(flat(model[2].parameters()), held)
    error, mean = error_of(model), optimizer.state[model[4].weight]["exp_avg"].clone()
    model.requires_grad_(True)
    optimizer.add_param_group({"params": model[0].parameters()})
    train(model, optimizer, [100])
    assert [int(optimizer.state[layer.weight]["step"]) for layer in model[::2]] == [1, 1, 101]
    assert optimizer.state[model[4].weight]["exp_avg"].norm() > mean.norm() / 2
    train(model, optimizer, range(101, 200))
    assert error_of(model) < error
    held = flat(model[4].parameters())
    train(model, optimizer, range(3), model[4].zero_grad)
    assert torch.equal(flat(model[4].parameters()), held)


def test_masks_bounds_and_edits_hold_for_the_iterate_and_the_average():
    model = mlp(4, 16, 12)
    optimizer, held = TRNCG(model.parameters(), bounds=(-0.6, 0.6)), model[0].weight[:, 0].clone()
    train(model, optimizer, range(100), lambda: model[0].weight.grad[:, 0].zero_())
    model[2].weight.data[:3] = 0
    for switch in (optimizer.eval, optimizer.train):
        switch()
        assert torch.equal(model[0].weight[:, 0], held.clamp(-0.6, 0.6))
        assert 0.59 < flat(model.parameters()).abs().max() <= 0.6
        assert not model[2].weight[:3].any()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters_move_by_less_than_they_can_show(dtype):
    optimizer = TRNCG([weight := nn.Parameter(torch.ones(4, dtype=dtype))], step_scale=1e-3)
    for _ in range(200):
        weight.grad = torch.ones_like(weight)
        optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
    iterate = optimizer.state[weight]["iterate"]
    assert iterate.dtype == torch.float32
    assert torch.equal(weight, iterate.to(dtype))
    assert weight.max() < 1


def test_decoupled_decay_balances_a_steady_gradient_where_adamws_does():
    weights = [nn.Parameter(torch.ones(1)) for _ in range(2)]
    ours = TRNCG(weights[:1], weight_decay=0.5, decoupled_weight_decay=True, maximize=True)
    for optimizer in (ours, torch.optim.AdamW(weights[1:], 0.1, weight_decay=0.5, maximize=True)):
        for _ in range(300):
            weights[0].grad, weights[1].grad = torch.full((2, 1), 1e-3)
            optimizer.step()
    assert torch.allclose(*weights, rtol=1e-3)
    with pytest.raises(ValueError, match="decoupled_weight_decay"):
        ours.run(lambda: -weights[0].square().sum())


def test_a_scaler_with_autocast_accumulation_clipping_and_a_compiled_step():
    torch.set_default_dtype(torch.float32)
    optimizer = TRNCG((model := mlp(4, 16, 12).float()).parameters())
    scaler, compiled = torch.amp.GradScaler("cpu", 2.0**24), torch.compile(model, backend="eager")
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    for part, (x, y) in enumerate(
        zip(X.float().split(16)[:500], Y.float().split(16), strict=False)
    ):
        with torch.autocast("cpu", torch.float16):
            scaler.scale(F.mse_loss(compiled(x), y)).backward()
            if part % 2:
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(model.parameters(), 0.1)
                scaler.step(optimizer)
                scaler.update()
                optimizer.zero_grad()
    assert error_of(model.double()) < 0.1


def test_a_trained_model_is_kept_and_a_model_that_is_cast_goes_on():
    model = mlp(4, 32, 32, 12)
    train(model, TRNCG(model.parameters()), range(400)).eval()
    optimizer = TRNCG(model.parameters())
    for step in range(60):
        train(model.float().double() if step == 30 else model, optimizer, [step])
        assert error_of(model) < 0.01
    assert optimizer.report.step_length < 2e-3


def test_run_takes_over_from_the_loop_and_other_methods_ask_for_a_closure():
    optimizer = train(layer := nn.Linear(4, 12), TRNCG(layer.parameters()), range(30))
    assert (optimizer.report.status, optimizer.report.iterations) == (Status.RUNNING, 30)
    assert optimizer.run(lambda: F.mse_loss(layer(X), Y)).converged
    solution = flat(layer.parameters())
    optimizer.eval()
    assert torch.equal(flat(layer.parameters()), solution)
    with pytest.raises(TypeError, match="needs a closure"):
        TRNCG(layer.parameters(), method="newton-cg").step()
