"""The own time and memory of an iteration of SSBroyden in limited memory, beside LBFGS's.

The time is all that is spent outside the closure, compressions included, once the basis is
full. The problem is that of iteration.py, in float32.
"""

from collections.abc import Callable
from statistics import median

import torch

from iteration import Case, Quadratic
from measuring import peak_memory

# isort: split
import torchqn
from support import harness


def measure(kind: Callable[..., torchqn.Optimizer], case: Case) -> tuple[float, float]:
    """Microseconds, and vectors."""
    # A full basis is compressed once in m / 2 + 1 iterations, and this is twice that.
    timed = case.m + 2
    problem = Quadratic(case)
    with peak_memory(case.device) as peak:
        options = {"history_size": case.m, "tolerance_grad": 0, "tolerance_change": 0}
        optimizer = kind(problem.params, max_iter=2 * case.m + 10, **options)
        optimizer.step(problem.closure)
        optimizer.param_groups[0]["max_iter"] = timed
        optimizer.step(problem.closure)
    waits = problem.gaps[1 - optimizer.report.evaluations :]
    return 1e6 * sum(waits) / timed, peak.bytes / (case.n * case.dtype.itemsize)


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    usual = [10**4, 10**5, 10**6]
    parser.add_argument("-n", type=harness.count, nargs="+", default=usual, help="parameters")
    parser.add_argument("-m", type=harness.count, default=100, help="the history size")
    parser.add_argument("--rounds", type=harness.count, default=3, help="turns for each optimizer")
    arguments = parser.parse_args()

    kinds = torchqn.SSBroyden, torchqn.LBFGS
    # What the libraries take on first use is not the optimizer's memory.
    measure(kinds[0], Case(2000, arguments.m, torch.float32, 1, arguments.device))
    rows = []
    for n in arguments.n:
        harness.progress(f"n = {n}")
        case = Case(n, arguments.m, torch.float32, 1, arguments.device)
        rounds = [
            [*measure(kinds[0], case), *measure(kinds[1], case)] for _ in range(arguments.rounds)
        ]
        time, vectors, peer_time, peer_vectors = map(median, zip(*rounds, strict=True))
        rows.append(
            (
                n,
                round(time),
                round(peer_time),
                f"{time / peer_time:.2f}",
                f"{vectors:.1f}",
                f"{peer_vectors:.1f}",
            )
        )
    harness.print_table(
        ("n", "SSBroyden, us", "LBFGS, us", "ratio", "its vectors", "LBFGS's"), rows
    )


if __name__ == "__main__":
    harness.run(main)
