"""The real trainers on mini-batches, with only the optimizer changed, and their checkpoints."""

import pytest
import torch
from helpers import flat, mlp
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

from torch_trncg import TRNCG

X = torch.linspace(0, 300, 2560, dtype=torch.float32).square().sin().view(-1, 4)
Y = (X[:, :1] * X[:, 1:3] + X[:, 3:]).tanh()


@pytest.fixture(autouse=True)
def _float32():
    torch.set_default_dtype(torch.float32)


def network():
    torch.manual_seed(0)
    return mlp(4, 16, 2).float()


def is_trained(model):
    return mse_loss(model.float()(X), Y) < Y.var() / 20


def test_hugging_faces_trainer_resumes_bit_for_bit(tmp_path):
    from transformers import Trainer, TrainingArguments

    class Regression(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.network = network()

        def forward(self, x, labels):
            return {"loss": mse_loss(self.network(x), labels)}

    rows, models = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)], []
    steps = {"max_steps": 160, "warmup_steps": 5, "save_steps": 80, "eval_steps": 40}
    options = {"use_cpu": True, "report_to": [], "eval_strategy": "steps", "disable_tqdm": True}
    for checkpoint in (None, str(tmp_path / "checkpoint-80")):
        arguments = TrainingArguments(tmp_path, gradient_accumulation_steps=2, **steps, **options)
        models.append(model := Regression())
        data = {"train_dataset": rows, "eval_dataset": rows[:16]}
        Trainer(model, arguments, optimizers=(TRNCG(model.parameters()), None), **data).train(
            checkpoint
        )
    assert is_trained(model.network)
    assert torch.equal(*(flat(model.parameters()) for model in models))


@pytest.mark.parametrize(
    "options", [{}, {"accumulate_grad_batches": 2}, {"precision": "bf16-true"}]
)
def test_lightning_skips_a_batch_counts_each_once_and_resumes_bit_for_bit(options, tmp_path):
    import lightning
    import torchmetrics

    class Fit(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.rows = network(), torchmetrics.SumMetric().set_dtype(torch.float32)

        def training_step(self, batch, index):
            self.rows.update(1)
            return None if index == 3 else mse_loss(self.network(batch[0]), batch[1])

        def configure_optimizers(self):
            return TRNCG(self.parameters())

    def fit(epochs, checkpoint=None):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        place = {"accelerator": "cpu", "default_root_dir": tmp_path}
        trainer = lightning.Trainer(max_epochs=epochs, **quiet, **place, **options)
        trainer.fit(module := Fit(), DataLoader(TensorDataset(X, Y), 16), ckpt_path=checkpoint)
        return module, trainer.checkpoint_callback.best_model_path

    (whole, _), resumed = fit(6), fit(6, fit(3)[1])[0]
    assert torch.equal(flat(resumed.parameters()), flat(whole.parameters()))
    assert whole.rows.compute() == 6 * 40
    assert is_trained(whole.network)


def test_accelerate_accumulates_and_resumes_bit_for_bit(tmp_path):
    from accelerate import Accelerator

    def fit(resumes):
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        model, optimizer = accelerator.prepare(model := network(), TRNCG(model.parameters()))
        if resumes:
            accelerator.load_state(tmp_path)
        for epoch in range(3 * resumes, 6):
            if epoch == 3 and not resumes:
                accelerator.save_state(tmp_path)
            for x, y in zip(X.split(16), Y.split(16), strict=True):
                with accelerator.accumulate(model):
                    accelerator.backward(mse_loss(model(x), y))
                    optimizer.step()
                    optimizer.zero_grad()
        optimizer.eval()
        return model

    whole = fit(False)
    assert is_trained(whole)
    assert torch.equal(flat(fit(True).parameters()), flat(whole.parameters()))


def test_skorch_resumes_bit_for_bit(tmp_path):
    from skorch import NeuralNetRegressor

    def new():
        options = {"max_epochs": 3, "batch_size": 16, "train_split": None, "verbose": 0}
        return NeuralNetRegressor(network(), optimizer=TRNCG, **options).initialize()

    files = {"f_params": tmp_path / "model", "f_optimizer": tmp_path / "optimizer"}
    (whole := new().partial_fit(X, Y)).save_params(**files)
    (resumed := new()).load_params(**files)
    assert torch.equal(
        *(flat(net.partial_fit(X, Y).module_.parameters()) for net in (whole, resumed))
    )
    assert is_trained(whole.module_)


@pytest.mark.filterwarnings("ignore:Environment variable TORCH_FORCE")
def test_neuraloperators_trainer_trains_complex_weights_and_resumes(tmp_path, monkeypatch):
    from neuralop import LpLoss, Trainer
    from neuralop.models import FNO

    # Its models save their activation function among their weights.
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    x = torch.randn(64, 1, 16).cumsum(2) / 4
    rows = [{"x": row, "y": row.roll(3, 1)} for row in x]

    def error(epochs, **resuming):
        torch.manual_seed(0)
        model = FNO((16,), in_channels=1, out_channels=1, hidden_channels=8, n_layers=1)
        optimizer, loader = TRNCG(model.parameters()), DataLoader(rows, 8)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5)
        saving = {"save_every": 1, "save_dir": tmp_path, "training_loss": LpLoss()}
        Trainer(model=model, n_epochs=epochs).train(
            loader, {}, optimizer, scheduler, **saving, **resuming
        )
        return (model(x) - x.roll(3, 2)).norm().item() / x.norm().item()

    whole = error(8)
    assert error(4) > whole
    # It repeats the epoch that it saved.
    assert error(7, resume_from_dir=tmp_path) == whole < 0.3


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flattens", [False, True])
def test_a_distributed_checkpoint_keeps_the_loop(flattens, tmp_path):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint import state_dict as states

    def train(model, optimizer):
        for x, y in zip(X.split(32), Y.split(32), strict=True):
            mse_loss(model(x), y).backward()
            optimizer.step()
            optimizer.zero_grad()
        return flat(model.parameters())

    options = states.StateDictOptions(flatten_optimizer_state_dict=flattens)
    first, second = ((model := network(), TRNCG(model.parameters())) for _ in range(2))
    train(*first)
    saved, loaded = (
        dict(zip("mo", states.get_state_dict(*own, options=options), strict=True))
        for own in (first, second)
    )
    checkpoint.save(saved, checkpoint_id=tmp_path)
    checkpoint.load(loaded, checkpoint_id=tmp_path)
    states.set_state_dict(
        *second, model_state_dict=loaded["m"], optim_state_dict=loaded["o"], options=options
    )
    assert torch.equal(train(*first), train(*second))
