"""The evaluations and seconds that LBFGS takes to reach a given loss, beside torch.optim.LBFGS.

The goal is the loss that torch's has after a fixed number of evaluations. Both have a history of
100, strong Wolfe searches, the same closure and the same start. The figures are medians over seeds.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

import measuring  # noqa: F401

# isort: split
import harness
import torchqn
from burgers import Burgers
from digits import Digits
from logistic_regression import Logistic

Problem = tuple[Iterable[Tensor], Callable[[], Tensor]]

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
) -> harness.Trace:
    traces = []

    def watch(trace: harness.Trace) -> None:
        traces[:] = [trace]
        if trace.losses[-1] <= goal or len(trace.losses) == evaluations:
            raise GoalReachedError

    params, loss = problem
    optimizer = harness.without_tolerances(kind, params, evaluations)
    with suppress(GoalReachedError):
        harness.trace_evaluations(optimizer, loss, watch=watch)
    return traces[0]


# The goals lie where the losses still fall steadily. Later, the local minimum that a network
# happens to approach decides the race, and on w8a torch stalls because it skips pairs with s'y
# below 1e-10.
def problems(w8a: Path, device: torch.device) -> dict[str, tuple[Callable[[int], Problem], int]]:
    """For each, how to make it from a seed, and torch's number of evaluations."""
    logistic = Logistic(w8a, device)

    def digits(seed: int) -> Problem:
        own = Digits.create(device, seed)
        return own.model.parameters(), own.loss

    def regression(seed: int) -> Problem:
        w = logistic.start()
        torch.manual_seed(seed)
        w.detach().normal_(0, 0.01)
        return [w], partial(logistic.loss, w)

    def burgers(seed: int) -> Problem:
        own = Burgers(seed, device)
        return own.model.parameters(), own.loss

    return {"digits": (digits, 100), "w8a": (regression, 50), "Burgers": (burgers, 300)}


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    harness.add_data_argument(parser, "w8a", "the LIBSVM file", "libsvm", "w8a")
    parser.add_argument("--seeds", type=harness.count, default=5, help="starts for each problem")
    arguments = parser.parse_args()

    rows = []
    for name, (make, budget) in problems(arguments.w8a, arguments.device).items():
        race(torch.optim.LBFGS, make(0), 10)
        costs: dict[str, list[tuple[float, float]]] = {
            "torch.optim.LBFGS": [],
            **{label: [] for label in OURS},
        }
        for seed in range(arguments.seeds):
            harness.progress(f"{name}, seed {seed}")
            peer = race(torch.optim.LBFGS, make(seed), budget)
            goal = peer.losses[-1]
            traces = [peer, *(race(kind, make(seed), 3 * budget, goal) for kind in OURS.values())]
            for own, trace in zip(costs.values(), traces, strict=True):
                own.append(trace.cost_of(goal))
        peer_seconds = median(seconds for _, seconds in costs["torch.optim.LBFGS"])
        for label, own in costs.items():
            counts, seconds = zip(*own, strict=True)
            spread = f"{min(counts)} to {max(counts)}"
            rows.append(
                (
                    name,
                    label,
                    median(counts),
                    spread,
                    f"{median(seconds):.2f}",
                    f"{peer_seconds / median(seconds):.2f}",
                )
            )
    harness.print_table(
        ("problem", "optimizer", "evaluations", "range", "seconds", "speed-up"), rows
    )


if __name__ == "__main__":
    harness.run(main)
