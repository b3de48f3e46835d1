"""The real trainers, with only the optimizer changed."""

import os

import pytest
import torch
from helpers import curve, flat, mlp, regression, with_backward
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from torch_trncg import TRNCG
from torch_trncg.compat import LBFGS


def fit_with_lightning(folder, epochs, batch_size=40, checkpoint=None, **options):
    import lightning

    class Fit(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = mlp(1, 8, 1)

        def training_step(self, batch, _):
            loss = mse_loss(self.network(batch[0]), batch[1])
            self.log("loss", loss, on_step=True, on_epoch=True)
            return loss

        def configure_optimizers(self):
            return TRNCG(self.parameters())

    torch.manual_seed(0)
    module = Fit()
    trainer = lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        default_root_dir=folder,
        logger=lightning.pytorch.loggers.CSVLogger(folder),
        callbacks=[lightning.pytorch.callbacks.LearningRateMonitor("step")],
        log_every_n_steps=1,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(module, DataLoader(TensorDataset(*curve()), batch_size), ckpt_path=checkpoint)
    return module, trainer


def test_lightning_trains_and_resumes_bit_for_bit(tmp_path):
    whole, trainer = fit_with_lightning(tmp_path, 30)
    report = trainer.optimizers[0].report
    assert report.curvature.startswith("gauss-newton")
    assert report.loss < 1e-8
    assert trainer.callback_metrics["lr-TRNCG"] == 1
    saved = fit_with_lightning(tmp_path, 12)[1].checkpoint_callback.best_model_path
    resumed, _ = fit_with_lightning(tmp_path, 30, checkpoint=saved)
    assert torch.equal(flat(resumed.parameters()), flat(whole.parameters()))


def test_lightning_with_mixed_precision_and_batches(tmp_path):
    torch.set_default_dtype(torch.float32)
    module, _ = fit_with_lightning(tmp_path, 30, precision="bf16-mixed")
    assert mse_loss(module.network(curve()[0]), curve()[1]) < 1e-2


def test_lightning_clips_under_mixed_precision(tmp_path):
    torch.set_default_dtype(torch.float32)
    with pytest.warns(UserWarning, match="clipping"):
        module, _ = fit_with_lightning(tmp_path, 30, precision="bf16-mixed", gradient_clip_val=0.01)
    assert mse_loss(module.network(curve()[0]), curve()[1]) < 1e-2


def test_lightnings_mean_of_an_epoch_leaves_trial_points_out(tmp_path):
    _, trainer = fit_with_lightning(tmp_path, 1)
    torch.manual_seed(0)
    at_entry = mse_loss(mlp(1, 8, 1)(curve()[0]), curve()[1]).item()
    assert trainer.callback_metrics["loss_epoch"].item() == pytest.approx(at_entry)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", [TRNCG, LBFGS])
def test_a_distributed_checkpoint_keeps_the_run(kind, tmp_path):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    def new():
        model, loss = regression()
        optimizer = kind(model.parameters())
        return model, optimizer, with_backward(optimizer, loss)

    model, optimizer, closure = new()
    optimizer.step(closure)
    checkpoint.save(
        dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=tmp_path
    )
    other, resumed, other_closure = new()
    checkpoint.load(
        saved := dict(zip("mo", get_state_dict(other, resumed), strict=True)),
        checkpoint_id=tmp_path,
    )
    set_state_dict(other, resumed, model_state_dict=saved["m"], optim_state_dict=saved["o"])
    assert resumed.report == optimizer.report
    optimizer.step(closure)
    resumed.step(other_closure)
    assert torch.equal(flat(other.parameters()), flat(model.parameters()))


def test_skorch():
    from skorch import NeuralNetRegressor

    options = {"max_epochs": 30, "batch_size": -1, "train_split": None, "verbose": 0}
    net = NeuralNetRegressor(mlp(1, 8, 1), optimizer=TRNCG, **options).fit(*curve())
    assert net.optimizer_.report.curvature.startswith("gauss-newton")
    assert mse_loss(net.forward(curve()[0]), curve()[1]) < 1e-8
    assert net.history[-1, "train_loss"] < 1e-7


def test_deepxde():
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_default_float("float64")
    interval = dde.geometry.Interval(-1, 1)
    data = dde.data.PDE(
        interval,
        lambda x, u: dde.grad.hessian(u, x) + torch.pi**2 * torch.sin(torch.pi * x),
        dde.icbc.DirichletBC(interval, lambda x: 0, lambda _, on_boundary: on_boundary),
        num_domain=32,
        num_boundary=2,
    )
    network = dde.nn.FNN([1, 12, 12, 1], "tanh", "Glorot normal")
    model, optimizer = dde.Model(data, network), TRNCG(network.parameters())
    model.compile(optimizer, verbose=0)
    model.train(iterations=60, verbose=0)
    assert optimizer.report.curvature == "gauss-newton (dense)"
    x = curve()[0]
    assert torch.allclose(network(x), torch.sin(torch.pi * x), atol=1e-4)
    model.compile(optimizer, external_trainable_variables=[dde.Variable(1.0)], verbose=0)
    with pytest.raises(ValueError, match="external_trainable_variables"):
        model.train(iterations=1, verbose=0)
    network.regularizer = ["l2", 0.1]
    (model := dde.Model(data, network)).compile(optimizer, verbose=0)
    with pytest.raises(ValueError, match="regularizer"):
        model.train(iterations=1, verbose=0)


def accelerated(**options):
    from accelerate import Accelerator

    accelerator, model, (x, y) = Accelerator(cpu=True, **options), mlp(1, 8, 1), curve()
    inner = TRNCG(model.parameters())
    model, optimizer = accelerator.prepare(model, inner)

    def closure():
        optimizer.zero_grad()
        accelerator.backward(mse_loss(model(x), y))

    return accelerator, model, optimizer, closure


def test_accelerate():
    _, model, optimizer, closure = accelerated()
    for _ in range(30):
        optimizer.step(closure)
    assert optimizer.optimizer.report.curvature.startswith("gauss-newton")
    assert mse_loss(model(curve()[0]), curve()[1]) < 1e-8


def test_accelerate_does_not_drop_the_closures_of_other_batches():
    accelerator, model, optimizer, closure = accelerated(gradient_accumulation_steps=2)
    with pytest.raises(RuntimeError, match=r"accumulate.*chunked"):
        for _ in range(2):
            with accelerator.accumulate(model):
                optimizer.step(closure)


def test_a_grad_scaler_refuses_a_closure():
    model, loss = regression()
    optimizer, scaler = TRNCG(model.parameters()), torch.amp.GradScaler("cpu")
    scaler.scale(loss()).backward()
    with pytest.raises(TypeError, match=r"GradScaler.*no closure"):
        scaler.step(optimizer, loss)
