"""The evaluations and seconds that LBFGS takes to reach a given loss, beside torch.optim.LBFGS.

The goal is the loss that torch's has after a fixed number of evaluations. Both have a history of
100, strong Wolfe searches, the same closure and the same start. The figures are medians over seeds.
The error is that of a network on unseen points at the end, with the worst seed in brackets.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median

import torch

import measuring  # noqa: F401

# isort: split
import torchqn
from logistic_regression import Logistic
from ssbroyden import burgers
from support import harness
from support.digits import Digits
from support.networks import Problem

OURS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "LBFGS": torchqn.LBFGS,
    "LBFGS, bfloat16 history": partial(torchqn.LBFGS, history_dtype=torch.bfloat16),
}


class GoalReachedError(Exception):
    """Ends a run from inside its closure, the one way that every optimizer has."""


def race(
    kind: Callable[..., torch.optim.Optimizer],
    problem: Problem,
    evaluations: int,
    goal: float = -math.inf,
) -> tuple[harness.Trace, float]:
    """The course of the loss, and the last error."""
    traces = []

    def watch(trace: harness.Trace) -> None:
        traces[:] = [trace]
        if trace.losses[-1] <= goal or len(trace.losses) == evaluations:
            raise GoalReachedError

    optimizer = harness.without_tolerances(kind, problem.params, evaluations)
    with suppress(GoalReachedError):
        harness.trace_evaluations(optimizer, problem.loss, watch=watch)
    return traces[0], problem.error()


# The goals lie where the losses still fall steadily. Later, the local minimum that a network
# happens to approach decides the race, and on w8a torch stalls because it skips pairs with s'y
# below 1e-10.
def problems(w8a: Path, device: torch.device) -> dict[str, tuple[Callable[[int], Problem], int]]:
    """For each, how to make it from a seed, and torch's number of evaluations."""
    logistic = Logistic(w8a, device)

    def digits(seed: int) -> Problem:
        own = Digits.create(device, seed)
        return Problem([*own.model.parameters()], own.loss, lambda: 1 - own.accuracy())

    def regression(seed: int) -> Problem:
        w = logistic.start()
        torch.manual_seed(seed)
        w.detach().normal_(0, 0.01)
        return Problem([w], partial(logistic.loss, w), lambda: math.nan)

    return {
        "digits": (digits, 100),
        "w8a": (regression, 50),
        "Burgers": (partial(burgers, device=device), 300),
    }


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    harness.add_data_argument(parser, "w8a", "the LIBSVM file", "libsvm", "w8a")
    parser.add_argument("--seeds", type=harness.count, default=5, help="starts for each problem")
    arguments = parser.parse_args()

    rows = []
    for name, (make, budget) in problems(arguments.w8a, arguments.device).items():
        race(torch.optim.LBFGS, make(0), 10)
        costs: dict[str, list[tuple[float, float, float]]] = {
            "torch.optim.LBFGS": [],
            **{label: [] for label in OURS},
        }
        for seed in range(arguments.seeds):
            harness.progress(f"{name}, seed {seed}")
            peer = race(torch.optim.LBFGS, make(seed), budget)
            goal = peer[0].losses[-1]
            runs = [peer, *(race(kind, make(seed), 3 * budget, goal) for kind in OURS.values())]
            for own, (trace, error) in zip(costs.values(), runs, strict=True):
                own.append((*trace.cost_of(goal), error))
        peer_seconds = median(seconds for _, seconds, _ in costs["torch.optim.LBFGS"])
        for label, own in costs.items():
            counts, seconds, errors = zip(*own, strict=True)
            spread = f"{min(counts)} to {max(counts)}"
            rows.append(
                (
                    name,
                    label,
                    median(counts),
                    spread,
                    f"{median(seconds):.2f}",
                    f"{peer_seconds / median(seconds):.2f}",
                    harness.median_and_worst(errors, ".2g"),
                )
            )
    harness.print_table(
        ("problem", "optimizer", "evaluations", "range", "seconds", "speed-up", "error"), rows
    )


if __name__ == "__main__":
    harness.run(main)
