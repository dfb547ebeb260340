"""The time and memory of a dense LevenbergMarquardt iteration on Burgers' equation, on one thread.

The floor is what its evaluations take, each with a gradient only if it is accepted, plus its matrix
products at the rate of a large product on this machine: N n^2 operations for the symmetric J'J, and
n^3 / 3 for one Cholesky factor. Memory is shown beside that of one evaluation with its gradient.
"""

import time
from collections.abc import Callable

import torch

import measuring

# isort: split
import torchqn
from burgers import Burgers
from support import harness


def seconds_of(work: Callable[[], object], repeats: int = 3) -> float:
    work()
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - start) / repeats


def measure(points: int, iterations: int, rate: float) -> tuple[object, ...]:
    problem = Burgers(count=points)
    params = list(problem.model.parameters())
    size = sum(own.numel() for own in params)
    forward = seconds_of(problem.loss)
    backward = seconds_of(lambda: torch.autograd.grad(problem.loss(), params)) - forward
    with measuring.peak_memory() as graph:
        torch.autograd.grad(problem.loss(), params)

    optimizer = torchqn.LevenbergMarquardt(params, max_iter=iterations, solver="dense")
    with measuring.peak_memory() as peak:
        optimizer.step(problem.loss)
    start = time.perf_counter()
    optimizer.step(problem.loss)
    seconds = (time.perf_counter() - start) / iterations
    evaluations = optimizer.report.evaluations / iterations
    floor = evaluations * forward + backward + (points * size**2 + size**3 / 3) / rate
    megabytes = (f"{own / 1e6:.0f}" for own in (peak.bytes, graph.bytes, 24 * size**2))
    return (
        points,
        f"{1e3 * seconds:.0f}",
        f"{evaluations:.1f}",
        f"{seconds / floor:.2f}",
        *megabytes,
    )


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--points", type=harness.count, nargs="+", default=[4000, 40_000])
    parser.add_argument("--iterations", type=harness.count, default=5, help="to average over")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    matrix = torch.randn(1024, 1024, dtype=torch.float64)
    rate = 2 * 1024**3 / seconds_of(lambda: matrix @ matrix)
    header = (
        "residuals",
        "ms",
        "evaluations",
        "over the floor",
        "peak MB",
        "a gradient's MB",
        "three matrices' MB",
    )
    harness.print_table(
        header, [measure(own, arguments.iterations, rate) for own in arguments.points]
    )


if __name__ == "__main__":
    harness.run(main)
