"""DeepXDE's own examples, with PyTorch's LBFGS, with `compat.LBFGS`, and through `from_deepxde`.

They come from the source distribution of the installed release, which pip downloads. The runs of
an example have the same seed and the same Adam phase, and their iteration counts are lowered. An
example that ends with Adam is given an L-BFGS phase. The terms get the time that the swap took.
"""

import os
import runpy
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torch_trncg import TRNCG, compat

from ..config import from_command_line, require_known, require_positive
from ..store import Store, in_new_process, markdown_table
from .summary import figure

CLASSES = {"torch": torch.optim.LBFGS, "swap": compat.LBFGS, "terms": compat.LBFGS}
# An example's global variables, after it has run.
Variables = dict[str, Any]


def _relative(exact: Any, found: Any) -> float:
    return float(np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact))


def _as_printed(example: Variables) -> float:
    return _relative(example["y_true"], example["y_pred"])


def _on_new_points(example: Variables) -> float:
    model = example["model"]
    points = model.data.geom.random_points(5000)
    return _relative(model.data.soln(points), model.predict(points))


def _lorenz(example: Variables) -> float:
    """Of the constant that is identified worst."""
    truth = {"C1": 10, "C2": 15, "C3": 8 / 3}
    return max(abs(example[name].item() / value - 1) for name, value in truth.items())


ERRORS: dict[str, Callable[[Variables], float]] = {
    "Allen_Cahn": _as_printed,
    "Burgers": _as_printed,
    "Kovasznay_flow": lambda example: float(example["l2_difference_u"]),
    "Lorenz_inverse": _lorenz,
    "diffusion_1d_inverse": lambda example: abs(example["C"].item() - 1),
    "diffusion_reaction": _on_new_points,
    "elasticity_plate": _on_new_points,
    "Euler_beam": _on_new_points,
    "Helmholtz_Dirichlet_2d": _on_new_points,
    "Laplace_disk": _on_new_points,
}


@dataclass(frozen=True)
class Iterations:
    adam: int
    lbfgs: int

    def __post_init__(self) -> None:
        require_positive(self, "adam", "lbfgs")


@dataclass(frozen=True)
class Settings:
    output: str
    downloads: str
    seed: int
    examples: dict[str, Iterations]

    def __post_init__(self) -> None:
        require_known("example", self.examples, ERRORS)


def downloaded(folder: Path) -> Path:
    """The folder of examples."""
    release = f"deepxde-{version('deepxde')}"
    if not (examples := folder / release / "examples").exists():
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--dest", folder]
        subprocess.run([*pip, "--no-binary", "deepxde", release.replace("-", "==")], check=True)
        with tarfile.open(folder / f"{release}.tar.gz") as archive:
            archive.extractall(folder, filter="data")
    return examples.resolve()


def run(script: Path, iterations: Iterations, who: str, seed: int, limit: float) -> list[float]:
    """The error, and the seconds after Adam. This changes the process for good."""
    os.environ.update(DDE_BACKEND="pytorch", MPLBACKEND="agg")
    os.chdir(script.parent)
    torch.set_num_threads(1)
    torch.optim.LBFGS, seconds = CLASSES[who], []
    with open(os.devnull, "w") as quiet, redirect_stdout(quiet), redirect_stderr(quiet):
        _shorten(iterations, seed, seconds, limit)
        example = runpy.run_path(str(script), run_name="__main__")
        if (model := example["model"]).opt_name != "L-BFGS":
            kept = "loss_weights", "external_trainable_variables"
            model.compile("L-BFGS", **{name: getattr(model, name) for name in kept})
            model.train()
    return [ERRORS[script.stem](example), sum(seconds)]


def _shorten(iterations: Iterations, seed: int, seconds: list[float], limit: float) -> None:
    import deepxde as dde

    # Allen_Cahn calls TensorFlow's cosine, and tells PyTorch's users to edit that line.
    dde.backend.tf = torch
    dde.config.set_random_seed(seed)
    dde.optimizers.set_LBFGS_options(maxiter=iterations.lbfgs)
    options, train = dde.optimizers.LBFGS_options, dde.Model.train
    options["iter_per_step"] = min(options["iter_per_step"], options["maxiter"])
    options["fun_per_step"] = min(options["fun_per_step"], options["maxfun"])

    def shortened(model: dde.Model, **given: Any) -> Any:
        began, is_adam = time.perf_counter(), model.opt_name != "L-BFGS"
        if limit and not is_adam:
            params, loss = compat.from_deepxde(model)
            TRNCG(params).run(loss, max_time=limit)
            result = model.losshistory, model.train_state
        else:
            result = train(model, **given | {"iterations": iterations.adam})
        seconds.append(0.0 if is_adam else time.perf_counter() - began)
        return result

    dde.Model.train = shortened


def main() -> None:
    settings = from_command_line(Settings, "configs/deepxde.toml", __doc__)
    store, examples, rows = Store(settings.output), downloaded(Path(settings.downloads)), []
    for name, iterations in tqdm(settings.examples.items(), unit="example"):
        (script,), seconds = examples.glob(f"pinn_*/{name}.py"), 0.0
        rows.append([f"`{name}`"])
        for who in CLASSES:
            if store.get(*(key := (name, iterations, who, settings.seed))) is None:
                store.put(in_new_process(run, script, *key[1:], seconds * (who == "terms")), *key)
            error, seconds = store.get(*key)
            rows[-1].append(f"{figure(error)} in {seconds:.0f} s")
    print(markdown_table(["Example", "LBFGS", "The swap", "`from_deepxde`"], rows))


if __name__ == "__main__":
    main()
