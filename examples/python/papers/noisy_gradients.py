"""mL-BFGS under gradient noise: Tables 2 and 3 and section 3.4 of Olsson (2025).

The loss is exact, and each gradient g gets the noise psi |g| N(0, I). The functions are tiny, so
they are written in NumPy.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from statistics import mean
from typing import Any

import numpy as np
import torch

import torchqn
from support import harness

Array = np.ndarray[Any, np.dtype[np.float64]]
# The loss above its minimum, and its gradient.
Function = Callable[[Array], tuple[float, Array]]
Method = Callable[..., torchqn.Optimizer]


def rosenbrock(x: Array) -> tuple[float, Array]:
    valley = x[1] - x[0] ** 2
    gradient = np.array([-400 * x[0] * valley + 2 * x[0] - 2, 200 * valley])
    return 100 * valley**2 + (1 - x[0]) ** 2, gradient


# The function of Lessard, Recht and Packard (2016) on which the heavy ball cycles, with its corners
# rounded: where each piece ends, and its coefficients.
_PIECES = (
    (0.9, np.poly1d([12.5, 0, 0])),
    (1.1, np.poly1d([-20, 66.5, -48.6, 14.58])),
    (1.9, np.poly1d([0.5, 24, -12.04])),
    (2.1, np.poly1d([20, -113.5, 240.6, -149.22])),
    (np.inf, np.poly1d([12.5, -24, 36])),
)
_SLOPES = [piece.deriv() for _, piece in _PIECES]


def piecewise(x: Array) -> tuple[float, Array]:
    index = sum(x[0] > end for end, _ in _PIECES)
    return _PIECES[index][1](x[0]), np.array([_SLOPES[index](x[0])])


def quadratic(condition: float) -> Function:
    rotation, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 40)))
    matrix = (rotation * np.linspace(1, condition, 40)) @ rotation.T
    return lambda x: (x @ matrix @ x / 2, matrix @ x)


def solve(
    method: Method,
    function: Function,
    start: Sequence[float],
    noise: float,
    seed: int,
    iterations: int = 1000,
    goal: float = 1e-4,
) -> list[float]:
    """The loss after each iteration, until it reaches the goal."""
    random = np.random.default_rng(seed)
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)

    def closure() -> Any:
        with np.errstate(all="ignore"):
            loss, gradient = function(x.numpy(force=True))
            error = noise * np.linalg.norm(gradient) * random.standard_normal(len(gradient))
        x.grad = torch.as_tensor(gradient + error, device=x.device)
        return loss

    optimizer = method([x], max_iter=iterations, callback=lambda report: report.loss <= goal)
    with warnings.catch_warnings():
        # A run that fails is a result here.
        warnings.simplefilter("ignore")
        return harness.trace_step(optimizer, closure).losses


def success(
    method: Method, function: Function, start: Sequence[float], noise: float, runs: int
) -> tuple[float, float]:
    """The share of runs that reach 1e-4, and their mean number of iterations."""
    courses = [solve(method, function, start, noise, seed) for seed in range(runs if noise else 1)]
    solved = [len(losses) for losses in courses if losses[-1] <= 1e-4]
    return len(solved) / len(courses), mean(solved) if solved else float("nan")


def print_successes(
    methods: dict[str, Method],
    function: Function,
    start: Sequence[float],
    noises: Sequence[float],
    runs: int,
) -> None:
    rows = []
    for name, method in methods.items():
        harness.progress(name)
        results = [success(method, function, start, noise, runs) for noise in noises]
        rows.append(
            (name, *(f"{share:.0%} in {count:.0f}" if share else "0%" for share, count in results))
        )
    harness.print_table(("method", *(f"noise {noise}" for noise in noises)), rows)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument(
        "--runs", type=harness.count, default=100, help="for each cell of the tables"
    )
    parser.add_argument("--iterations", type=harness.count, default=5000, help="for the sweep")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.device.type != "cpu":
        torch.set_default_device(arguments.device)

    print("Rosenbrock's function: runs solved, and their mean iterations (Table 2)")
    limited: dict[str, Method] = {
        f"{kind.__name__}, m = {memory}": partial(kind, history_size=memory)
        for memory in (4, 8)
        for kind in (torchqn.LBFGS, torchqn.MLBFGS)
    }
    print_successes(limited, rosenbrock, (-1.2, 1), (0, 0.1, 0.5), arguments.runs)

    print("\nThe piecewise function (Table 3)")
    # The optimal constants for curvatures from 1 to 25.
    descent = partial(torchqn.GradientDescent, line_search_fn=None)
    mixed: dict[str, Method] = {
        "LBFGS": partial(torchqn.LBFGS, history_size=5),
        "MLBFGS": partial(torchqn.MLBFGS, history_size=5),
        "Nesterov": partial(descent, lr=1 / 25, momentum=2 / 3, nesterov=True),
        "heavy ball": partial(descent, lr=1 / 9, momentum=4 / 9),
    }
    print_successes(mixed, piecewise, (3.2,), (0, 0.1, 0.2, 0.3, 0.4, 0.5, 1), arguments.runs)

    print("\nQuadratics in 40 dimensions: iterations to a loss of 1e-12, or else the loss reached")
    betas = 0, 0.5, 0.8, 0.9, 0.95
    cases = [(condition, noise) for noise in (0, 0.5) for condition in (10, 100)]
    rows = []
    with harness.figure(arguments.plots, "noisy_gradients", len(cases)) as panels:
        for (condition, noise), panel in zip(cases, panels, strict=True):
            cells: list[object] = [condition, noise]
            for beta in betas:
                harness.progress(f"condition {condition}, noise {noise}, beta {beta}")
                method = partial(torchqn.MLBFGS, history_size=5, beta=beta, tolerance_grad=0)
                losses = solve(
                    method, quadratic(condition), [1] * 40, noise, 0, arguments.iterations, 1e-12
                )
                cells.append(len(losses) if losses[-1] <= 1e-12 else f"{losses[-1]:.0e}")
                panel.semilogy(losses, label=f"beta {beta}")
            panel.set(xlabel="iterations", title=f"loss: condition {condition}, noise {noise}")
            rows.append(cells)
        harness.print_table(("condition", "noise", *(f"beta {beta}" for beta in betas)), rows)


if __name__ == "__main__":
    harness.run(main)
