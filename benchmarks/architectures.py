"""What an iteration of LevenbergMarquardt costs on many architectures, and what it gains.

The cost is the time of an iteration over that of one loss and gradient. The gain is torch's error
on unseen points over ours, in the time that its L-BFGS, with strong Wolfe searches, takes for 800
evaluations. All is on one thread with default options. The figures are medians over the seeds, with
the worst in brackets.
"""

import time
from functools import partial

import measuring

# isort: split
import torchqn
from budget import (
    COLUMNS,
    Budget,
    Comparison,
    Make,
    Row,
    Run,
    add_arguments,
    compare,
    same_time,
    spread,
)
from errors import TORCH
from support import architectures, harness

PROBLEMS = {
    **architectures.ARCHITECTURES,
    **architectures.KEPT_ASIDE,
    "long_rollout": partial(architectures.rollout, steps=80),
}


def whole_iterations(make: Make, budget: Budget) -> Run:
    """It stops only between iterations, and its closure leaves the graph to the optimizer."""
    problem = make()
    gradient, _ = measuring.timed(lambda: problem.loss().backward(), 20)
    optimizer = torchqn.LevenbergMarquardt(problem.params, max_iter=10**9)
    start = time.perf_counter()
    optimizer.callback = lambda _: time.perf_counter() > start + budget.seconds
    optimizer.step(problem.loss)
    seconds = time.perf_counter() - start
    ways = ", ".join(sorted(set(optimizer.jacobian_methods()) - {"unused"}))
    notes = {"cost": seconds / optimizer.report.iterations / gradient, "ways": ways}
    return Run(optimizer.report.loss, problem.error(), seconds, notes=notes)


def cost(row: Row) -> str:
    return spread((run.notes["cost"] for run in row.runs), ".0f") if row.runs[0].notes else ""


COMPARISON = Comparison(
    __doc__,
    {name: (make, Budget(800)) for name, make in PROBLEMS.items()},
    {"torch": TORCH, "LevenbergMarquardt": whole_iterations},
    ("cost", "gain", "error", "ways"),
    same_time,
    on_request=["long_rollout"],
    own_columns={
        "cost": cost,
        "gain": COLUMNS["error lower by"],
        "ways": lambda row: row.runs[0].notes.get("ways", ""),
    },
)


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    add_arguments(parser, COMPARISON)
    compare(COMPARISON, parser.parse_args())


if __name__ == "__main__":
    harness.run(main)
