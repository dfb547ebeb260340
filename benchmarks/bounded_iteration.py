"""LBFGS's own time for a float64 iteration with bounds, beside that without and SciPy's L-BFGS-B.

The problem is a diagonal quadratic of condition 1e5 with a standard normal centre, in the box
[-1, 1]. The time is the mean wait between calls of the function once the history is full, so it
includes the iterations in which variables meet and leave their bounds.
"""

import time
from collections.abc import Callable
from statistics import mean, median
from typing import Any

import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from measuring import peak_memory

# isort: split
import torchqn
from support import harness

CASES = ((20, 10), (1000, 10), (10**4, 100), (10**5, 10), (10**6, 10))


class Quadratic:
    def __init__(self, size: int, history: int) -> None:
        torch.manual_seed(0)
        self.history, self.iterations = history, history + 30
        self.curvatures = torch.logspace(0, 5, size, dtype=torch.float64)
        self.centre = torch.randn_like(self.curvatures)
        self.x, self.error, self.gradient = torch.zeros(3, size, dtype=torch.float64).unbind()
        self.gaps: list[float] = []
        self.left = 0.0

    def evaluate(self, x: Tensor) -> Tensor:
        self.gaps.append(time.perf_counter() - self.left)
        torch.sub(x, self.centre, out=self.error)
        return torch.mul(self.curvatures, self.error, out=self.gradient).dot(self.error) / 2

    def seconds(self, iterations: int) -> float:
        return mean(self.gaps[self.history + 1 - iterations :])


def ours(problem: Quadratic, bounds: tuple[float, float] | None = (-1, 1)) -> int:
    x = problem.x.requires_grad_()

    def closure() -> Tensor:
        loss = problem.evaluate(x.detach())
        x.grad = problem.gradient.detach()
        problem.left = time.perf_counter()
        return loss

    optimizer = torchqn.LBFGS(
        [x], 1, problem.iterations, None, 0, 0, problem.history, bounds=bounds
    )
    optimizer.step(closure)
    return optimizer.report.iterations


def scipys(problem: Quadratic) -> int:
    def function(x: Any) -> tuple[float, Any]:
        result = problem.evaluate(torch.from_numpy(x)).item(), problem.gradient.numpy()
        problem.left = time.perf_counter()
        return result

    options = {"maxcor": problem.history, "maxiter": problem.iterations, "ftol": 0, "gtol": 0}
    start = problem.x.numpy()
    return minimize(
        function, start, jac=True, method="L-BFGS-B", bounds=Bounds(-1, 1), options=options
    ).nit


def measure(run: Callable[[Quadratic], int], size: int, history: int) -> tuple[float, float]:
    """The seconds of an iteration, and the peak memory in vectors."""
    problem = Quadratic(size, history)
    with peak_memory() as peak:
        iterations = run(problem)
    return problem.seconds(iterations), peak.bytes / size / 8


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--rounds", type=harness.count, default=3, help="to take the median of")
    parser.add_argument("--most", type=float, default=1e6, help="the greatest number of variables")
    arguments = parser.parse_args()
    runs: tuple[Callable[[Quadratic], int], ...] = lambda own: ours(own, None), ours, scipys
    for run in runs:
        measure(run, 100, 3)
    rows = []
    for size, history in (case for case in CASES if case[0] <= arguments.most):
        harness.progress(f"n = {size}, m = {history}")
        rounds = [[measure(run, size, history) for run in runs] for _ in range(arguments.rounds)]
        free, bounded, peer = (1e6 * median(own[i][0] for own in rounds) for i in range(3))
        vectors = f"{median(own[1][1] for own in rounds):.1f}" if size >= 10**5 else ""
        rows.append((size, history, round(free), round(bounded), f"{peer / bounded:.1f}", vectors))
    header = "n", "m", "no bounds, us", "bounds, us", "SciPy's over that", "peak vectors"
    harness.print_table(header, rows)


if __name__ == "__main__":
    harness.run(main)
