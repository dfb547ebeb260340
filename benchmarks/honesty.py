"""Counts false and missed claims of convergence, on random problems whose minima are known.

Each has a start up to 1,000 units away, variables scaled over up to 12 decades and a loss over 24,
and is solved in float32 or float64 by one of the methods with its defaults. With --each-method,
every method meets every problem that it can take. A run has solved its
problem if its loss, taken in float64, is within a tolerance of the least: 1e-6 in float64 and 1e-4
in float32, times the problem's unit of loss plus that least loss.

With --squares, LevenbergMarquardt solves those that are sums of squares and have no bounds, and
as many curve fits from random_fits.py as there are runs. Those are judged by their error bars too.
As many again, from random_likelihoods.py, have bounds and likelihoods, and as many, from
saturating_fits.py, have starts that can saturate the model and several terms of one form.

With --batch, minimize_batch solves all problems by LBFGS, and then those of --squares by
LevenbergMarquardt. With both flags it does only the second.
"""

from collections.abc import Iterable

import torch

import measuring  # noqa: F401

# isort: split
import random_batches
import random_fits
import random_likelihoods
import saturating_fits
from random_problems import (
    KINKED,
    METHODS,
    SMOOTH,
    TOLERANCES,
    Problem,
    Run,
    run,
    run_as_squares,
    run_in_batches,
    share_claimed,
)
from support import harness


def _run_one_by_one(seeds: Iterable[int], with_each_method: bool) -> list[Run]:
    runs = []
    for seed in seeds:
        if seed % 500 == 0:
            harness.progress(f"seed {seed}")
        takes_all = with_each_method and not Problem(seed).is_bounded
        runs += [run(seed, method) for method in (METHODS if takes_all else [None])]
    return runs


def _print_fits(name: str, runs: list[random_fits.Run]) -> None:
    false = [own.seed for own in runs if own.is_false]
    agreeing = sum(own.agrees for own in runs)
    row = len(runs), agreeing, len(runs) - agreeing - len(false), len(false)
    harness.print_table((name, "agree", "fail loudly", "false claims"), [row])
    if false:
        print("The seeds of the false claims:", *false)


def _print_runs(title: str, runs: list[Run]) -> None:
    groups = {
        f"{label}, {dtype.__name__}": [
            own for own in runs if own.problem.family in families and own.problem.dtype is dtype
        ]
        for label, families in (("smooth", SMOOTH), ("with kinks", KINKED))
        for dtype in TOLERANCES
    }
    rows = [
        (
            label,
            len(group),
            sum(own.is_solved for own in group),
            f"{share_claimed(group):.1%}",
            sum(own.is_false for own in group),
        )
        for label, group in {**groups, "all": runs}.items()
        if group
    ]
    harness.print_table((title, "runs", "solved", "of those, say so", "false claims"), rows)
    if false := [own.seed for own in runs if own.is_false]:
        print("The seeds of the false claims:", *false)


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--runs", type=harness.count, default=5000, help="problems to solve")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--batch", action="store_true", help="solve all by minimize_batch")
    parser.add_argument("--squares", action="store_true", help="solve by LevenbergMarquardt")
    parser.add_argument("--each-method", action="store_true", help="solve each by every method")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(arguments.first, arguments.first + arguments.runs)
    if arguments.batch:
        if not arguments.squares:
            _print_runs("by LBFGS", run_in_batches(seeds))
        _print_runs("by LevenbergMarquardt", run_in_batches(seeds, "LevenbergMarquardt"))
        fits = random_batches.curve_fit, random_batches.likelihood_fit
    elif arguments.squares:
        _print_runs("problems", run_as_squares(seeds))
        fits = random_fits.run, random_likelihoods.run
    else:
        _print_runs("problems", _run_one_by_one(seeds, arguments.each_method))
        return
    for name, fit in zip(("curve fits", "bounds and likelihoods"), fits, strict=True):
        _print_fits(name, [fit(seed) for seed in seeds])
    _print_fits("saturating starts", [saturating_fits.run(own, arguments.batch) for own in seeds])


if __name__ == "__main__":
    harness.run(main)
