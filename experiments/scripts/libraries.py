"""Six libraries that build an LBFGS of their own, before and after the one assignment."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

import torch

from torch_trncg import compat

from ..config import from_command_line, require_known
from ..store import markdown_table


def deepxde():
    """Poisson's equation on an interval, by `compile("L-BFGS")`."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dde.config.set_random_seed(0)
    line = dde.geometry.Interval(-1, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: 0, lambda _, on_boundary: on_boundary)

    def equation(x, u):
        return dde.grad.hessian(u, x) + torch.pi**2 * torch.sin(torch.pi * x)

    data = dde.data.PDE(line, equation, ends, num_domain=16, num_boundary=2)
    model = dde.Model(data, dde.nn.FNN([1, 50, 50, 50, 1], "tanh", "Glorot uniform"))
    model.compile("L-BFGS")
    yield
    yield float(sum(model.train()[0].loss_train[-1]))


def pina():
    """The square's Poisson problem from its zoo."""
    from pina import Trainer
    from pina.model import FeedForward
    from pina.optim import TorchOptimizer
    from pina.problem.zoo import Poisson2DSquareProblem
    from pina.solver import PhysicsInformedSingleModelSolver

    problem = Poisson2DSquareProblem()
    problem.discretise_domain(300)
    optimizer = TorchOptimizer(torch.optim.LBFGS, line_search_fn="strong_wolfe")
    pinn = PhysicsInformedSingleModelSolver(problem, FeedForward(2, 1), optimizer=optimizer)
    trainer = Trainer(pinn, max_epochs=30, accelerator="cpu", logger=False, shuffle=False)
    yield
    trainer.train()
    yield float(trainer.callback_metrics["train_loss"])


def neurodiffeq():
    """Exponential decay, on points that it draws anew for each epoch."""
    from neurodiffeq import conditions, diff, networks, solvers

    net = networks.FCNN()
    solver = solvers.Solver1D(
        lambda u, t: [diff(u, t) + u],
        [conditions.IVP(0.0, 1.0)],
        t_min=0.0,
        t_max=2.0,
        nets=[net],
        optimizer=torch.optim.LBFGS(net.parameters()),
    )
    yield
    solver.fit(100)
    yield solver.lowest_loss


def pykan():
    """exp(sin πx + y²). It has a fork of LBFGS, so its own name is the one to assign."""
    import sys

    import kan

    if torch.optim.LBFGS is compat.LBFGS:
        sys.modules["kan.MultKAN"].LBFGS = compat.LBFGS
    torch.set_default_dtype(torch.float64)
    data = kan.create_dataset(lambda x: ((torch.pi * x[:, :1]).sin() + x[:, 1:] ** 2).exp(), 2)
    network = kan.KAN(width=[2, 5, 1], grid=3, k=3, seed=42, auto_save=False)
    yield
    results = network.fit(data, opt="LBFGS", steps=50, lamb=0.001)
    yield float(results["train_loss"][-1] ** 2 + 0.001 * results["reg"][-1])


def pyro():
    """Regression with a Gaussian process, by `gp.util.train`."""
    from pyro.contrib import gp

    x = 5 * torch.rand(100)
    y = 0.5 * torch.sin(3 * x) + 0.2 * torch.randn(100)
    process = gp.models.GPRegression(x, y, gp.kernels.RBF(1), noise=torch.tensor(1.0))
    optimizer = torch.optim.LBFGS(process.parameters(), line_search_fn="strong_wolfe")
    yield
    yield gp.util.train(process, optimizer, num_steps=10)[-1]


def gpytorch():
    """An exact Gaussian process's marginal likelihood."""
    import gpytorch as gpy

    class Process(gpy.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpy.likelihoods.GaussianLikelihood())
            self.mean = gpy.means.ConstantMean()
            self.kernel = gpy.kernels.ScaleKernel(gpy.kernels.RBFKernel())

        def forward(self, points):
            return gpy.distributions.MultivariateNormal(self.mean(points), self.kernel(points))

    def closure():
        optimizer.zero_grad()
        loss = -likelihood(process(x), y)
        loss.backward()
        return loss

    x = torch.linspace(0, 1, 100)
    y = torch.sin(2 * torch.pi * x) + 0.2 * torch.randn(100)
    process = Process()
    likelihood = gpy.mlls.ExactMarginalLogLikelihood(process.likelihood, process)
    optimizer = torch.optim.LBFGS(process.parameters(), line_search_fn="strong_wolfe")
    yield
    for _ in range(10):
        optimizer.step(closure)
    yield closure().item()


# Each yields once it is ready to train, and then its final loss.
LIBRARIES = {case.__name__: case for case in (deepxde, pina, neurodiffeq, pykan, pyro, gpytorch)}


@dataclass(frozen=True)
class Settings:
    libraries: list[str]

    def __post_init__(self) -> None:
        require_known("library", self.libraries, LIBRARIES)


def train(name: str, patched: bool) -> tuple[str, str]:
    """This changes the process for good."""
    if patched:
        torch.optim.LBFGS = compat.LBFGS
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        open(os.devnull, "w") as quiet,
        redirect_stdout(quiet),
        redirect_stderr(quiet),
    ):
        os.chdir(folder)
        next(case := LIBRARIES[name]())
        start = time.process_time()
        return f"{next(case):.6g}", f"{time.process_time() - start:.1f}"


def main() -> None:
    settings, rows = from_command_line(Settings, "configs/libraries.toml", __doc__), []
    for name in settings.libraries:
        runs = []
        for patched in (False, True):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                runs.append(process.submit(train, name, patched).result())
        rows.append([name, *(figure for pair in zip(*runs, strict=True) for figure in pair)])
    print(markdown_table(["Library", "LBFGS's loss", "Ours", "Its seconds", "Ours"], rows))


if __name__ == "__main__":
    main()
