"""LevenbergMarquardt beside SciPy's least_squares, on the problems of Moré, Garbow and Hillstrom.

Each starts from 1, 10 and 100 times its standard start, with default options and exact Jacobians.
A run has solved its problem if it ends within 0.01% and 1e-10 of the least sum of squares. The
counts are medians over the solved runs. Our calls include the two with which `minimize` checks a
success.
"""

from statistics import median

import torch

import measuring  # noqa: F401

# isort: split
from mgh_problems import PROBLEMS
from mgh_runs import SOLVERS, solved_runs
from support import harness


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--factors", type=float, nargs="+", default=[1, 10, 100])
    factors = tuple(parser.parse_args().factors)
    torch.set_num_threads(1)
    rows = []
    for name, solver in SOLVERS.items():
        harness.progress(name)
        _, jacobians, calls = zip(*solved_runs(solver, factors), strict=True)
        rows.append((name, len(calls), median(jacobians), median(calls)))
    total = len(PROBLEMS) * len(factors)
    harness.print_table(("solver", f"solved of {total}", "Jacobians", "calls"), rows)


if __name__ == "__main__":
    harness.run(main)
