"""Programs that were written for torch.optim.LBFGS, with only the class changed."""

import copy
import importlib.util
import inspect
import io
import os
import subprocess
import sys
import warnings

import pytest
import torch
from torch import nn

import torchqn
from problems import DEFAULTS, Bowl, over, rosenbrock, train, variable, with_backward

SCRIPTS = {
    "deepxde": """
import deepxde as dde
dde.config.set_random_seed(0)
line = dde.geometry.Interval(-1, 1)
ends = dde.icbc.DirichletBC(line, lambda x: 0, lambda _, is_on_boundary: is_on_boundary)
data = dde.data.PDE(line, lambda x, y: dde.grad.hessian(y, x) + 2, ends, 16, 2)
model = dde.Model(data, dde.nn.FNN([1, 8, 1], "tanh", "Glorot uniform"))
model.compile("L-BFGS")
model.train(verbose=0)
optimizer = model.opt
assert optimizer.report.total_iterations < dde.optimizers.LBFGS_options["maxiter"]
error = abs(model.predict([[0.0]]).item() - 1)
""",
    "neurodiffeq": """
from neurodiffeq import diff
from neurodiffeq.conditions import IVP
from neurodiffeq.networks import FCNN
from neurodiffeq.solvers import Solver1D
torch.manual_seed(0)
net = FCNN(hidden_units=(8,))
optimizer = torch.optim.LBFGS(net.parameters())
solver = Solver1D(
    lambda u, t: [diff(u, t) + u], [IVP(0.0, 1.0)], 0.0, 1.0, nets=[net], optimizer=optimizer
)
solver.fit(5, tqdm_file=None)
error = abs(solver.get_solution()(torch.ones(1)).item() - math.exp(-1))
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("package", SCRIPTS)
@pytest.mark.parametrize("kind", ["LBFGS", "LevenbergMarquardt"])
def test_a_package_solves_its_problem_to_its_own_end(kind, package, tmp_path):
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"needs {package}")
    # In a process of its own, because both change torch's default dtype or device.
    script = f"""
import math, torch, torchqn
torch.optim.LBFGS = torchqn.{kind}
{SCRIPTS[package]}
assert isinstance(optimizer, torchqn.{kind})
print(error)
"""
    environment = {**os.environ, "DDE_BACKEND": "pytorch", "MPLBACKEND": "agg"}
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True, timeout=300
    )
    assert float(output.split()[-1]) < 2e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
@pytest.mark.parametrize(
    ("kind", "epochs", "batch_size", "loss"),
    [(torchqn.LevenbergMarquardt, 3, 40, 1e-6), (torchqn.StochasticGaussNewton, 60, 10, 1e-3)],
)
def test_lightning_runs_a_gauss_newton_method(kind, epochs, batch_size, loss, tmp_path):
    lightning = pytest.importorskip("lightning")
    inputs = torch.linspace(-1, 1, 40)[:, None]

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

        def training_step(self, batch):
            return nn.functional.mse_loss(self.net(batch), (3 * batch).sin())

        def configure_optimizers(self):
            return kind(self.parameters())

    model = Model()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", default_root_dir=tmp_path, **quiet
    )
    trainer.fit(model, torch.utils.data.DataLoader(inputs, batch_size, shuffle=True))
    assert model.training_step(inputs) < loss


@pytest.mark.slow
def test_lightnings_accumulation_is_named_from_the_first_step(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(2, 1)

        def training_step(self, batch):
            return (self.layer(batch) - 1).square().mean()

        def configure_optimizers(self):
            return torchqn.LBFGS(self.parameters(), max_iter=2)

    for batches, is_warned in ((1, False), (4, True)):
        trainer = lightning.Trainer(
            max_epochs=1,
            accelerator="cpu",
            accumulate_grad_batches=batches,
            barebones=True,
            default_root_dir=tmp_path,
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            trainer.fit(Model(), torch.utils.data.DataLoader(torch.randn(32, 2), batch_size=8))
        assert any("accumulation" in str(own.message) for own in caught) == is_warned


@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
@pytest.mark.parametrize("scale", [1, float("nan")])
@over(DEFAULTS)
def test_n_iter_rises_by_one_in_a_step_that_cannot_go_on(make, scale):
    problem = Bowl()
    optimizer = make(problem.params)
    train(optimizer, lambda: scale * problem())
    before = optimizer.state_dict()["state"][0]["n_iter"]
    assert train(optimizer, lambda: scale * problem(), 1).iterations == 0
    assert optimizer.state_dict()["state"][0]["n_iter"] == before + 1


def test_the_state_shows_what_torchs_does_inside_the_closure_and_after():
    results = []
    for kind in (torchqn.LBFGS, torch.optim.LBFGS):
        frozen, x, seen = torch.ones(2, dtype=torch.float64), variable(-1.2, 1), []
        optimizer = kind([frozen, x], 0.1, max_iter=4, max_eval=99, line_search_fn=None)

        def closure(optimizer=optimizer, frozen=frozen, x=x, seen=seen):
            optimizer.zero_grad()
            loss = with_backward(lambda: rosenbrock(x))()
            state = optimizer.state[optimizer._params[0]]
            seen.extend(
                [state["n_iter"], state["func_evals"], *optimizer._gather_flat_grad().tolist()]
            )
            return loss

        optimizer.step(closure)
        saved = optimizer.state_dict()["state"][0]
        # torch does not evaluate its last point.
        results.append([*seen[:24], saved["n_iter"], optimizer.state[frozen]["prev_loss"]])
    assert results[0] == pytest.approx(results[1])


def test_only_the_optimizers_that_need_a_closure_say_so_in_their_signature():
    for kind, is_required in ((torchqn.LBFGS, True), (torchqn.StochasticMLBFGS, False)):
        closure = inspect.signature(kind([variable(0)]).step).parameters["closure"]
        assert (closure.default is closure.empty) == is_required


def test_entries_of_the_users_in_the_state_are_saved_and_loaded():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params, max_iter=2)
    optimizer.step(problem)
    optimizer.state[problem.params[0]].update(best=0.5, s="one of the library's names")
    optimizer.state[problem.params[1]]["average"] = torch.ones(2)
    optimizer.state["epoch"] = 3
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    saved = torch.load(file, weights_only=True)
    assert (saved["state"][0]["best"], saved["state"]["epoch"]) == (0.5, 3)

    loaded = torchqn.LBFGS(problem.params)
    loaded.state[problem.params[1]]["stale"] = 1
    loaded.load_state_dict(saved)
    for twin in (loaded, copy.deepcopy(optimizer)):
        first, second = (twin.state[param] for param in twin._params)
        assert first == optimizer.state[problem.params[0]]
        # Once torch.distributed.checkpoint has been imported, our own names stand there with None.
        names = [name for name, value in second.items() if value is not None]
        assert (names, second["average"].tolist(), twin.state["epoch"]) == (
            ["average"],
            [1, 1],
            3,
        )
