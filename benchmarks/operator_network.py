"""A physics-informed DeepONet in DeepXDE, by three optimizers in equal time.

It learns the antiderivative from u' = v and u(0) = 0 alone (Wang, Wang and Perdikaris 2021), for
100 random functions v at 20 points each, in float64 on one thread. The error is the relative L2
error for 200 other functions at 77 other points. The worst seed is in brackets.
"""

import contextlib
import io
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid

import measuring  # noqa: F401

# isort: split
import torchqn
from deepxde_problems import dde
from support import harness

METHODS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "SSBroyden": partial(torchqn.SSBroyden, history_size=100),
    "LevenbergMarquardt": partial(torchqn.LevenbergMarquardt, max_iter=1),
    "torch.optim.LBFGS": partial(
        torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    ),
}


class Deadline(dde.callbacks.Callback):
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.end = time.process_time() + seconds

    def on_epoch_end(self) -> None:
        self.model.stop_training = time.process_time() > self.end


def error_of(method: str, seed: int, seconds: float) -> float:
    with contextlib.redirect_stdout(io.StringIO()):
        dde.config.set_default_float("float64")
        dde.config.set_random_seed(seed)
    span = dde.geometry.TimeDomain(0, 1)
    start = dde.icbc.IC(span, lambda _: 0, lambda _, is_start: is_start)

    def equation(t: Any, u: Any, v: Any) -> Any:
        return dde.grad.jacobian(u, t) - v

    functions, sensors = dde.data.GRF(length_scale=0.2), span.uniform_points(25)
    data = dde.data.PDEOperatorCartesianProd(
        dde.data.PDE(span, equation, start, 20, 2), functions, sensors, 100, num_test=2
    )
    net = dde.nn.DeepONetCartesianProd([25, 32, 32], [1, 32, 32], "tanh", "Glorot normal")
    model = dde.Model(data, net)
    model.compile(METHODS[method](net.parameters()), verbose=0)
    model.train(iterations=10**9, display_every=10**9, callbacks=[Deadline(seconds)], verbose=0)

    features, fine = functions.random(200), np.linspace(0, 1, 989)[:, None]
    exact = cumulative_trapezoid(functions.eval_batch(features, fine), fine[:, 0], initial=0)
    found = model.predict((functions.eval_batch(features, sensors), fine[::13]))
    error = float(np.linalg.norm(found - exact[:, ::13]) / np.linalg.norm(exact[:, ::13]))
    harness.progress(f"{method}, seed {seed}: {error:.1e}")
    return error


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--seconds", type=float, default=30, help="of the processor, for each run")
    parser.add_argument("--seeds", type=harness.count, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "torchqn")
    errors = {
        name: [error_of(name, seed, arguments.seconds) for seed in range(arguments.seeds)]
        for name in METHODS
    }
    rows = [(name, harness.median_and_worst(own)) for name, own in errors.items()]
    harness.print_table(("optimizer", "error"), rows)


if __name__ == "__main__":
    harness.run(main)
