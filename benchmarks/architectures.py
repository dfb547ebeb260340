"""What an iteration of LevenbergMarquardt costs on many architectures, and what it gains.

The cost is the time of an iteration over that of one loss and gradient. The gain is torch's error
on unseen points over ours, in the time that its L-BFGS, with strong Wolfe searches, takes for 800
evaluations. All is on one thread with default options. The figures are medians over the seeds, with
the worst in brackets.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median

import torch

import measuring  # noqa: F401

# isort: split
import torchqn
from support import architectures, harness, networks

PROBLEMS = {
    **architectures.ARCHITECTURES,
    **architectures.KEPT_ASIDE,
    "long_rollout": partial(architectures.rollout, steps=80),
}


def seconds_of_gradient(problem: networks.Problem) -> float:
    times = []
    for _ in range(20):
        start = time.perf_counter()
        problem.loss().backward()
        times.append(time.perf_counter() - start)
    return median(times)


def measure(
    make: Callable[[int], networks.Problem], seed: int, evaluations: int
) -> tuple[float, float, float, str]:
    """The cost, the gain, our error, and the ways that the Jacobian took."""
    peer, ours = make(seed), make(seed)
    gradient = seconds_of_gradient(peer)
    torchs = harness.without_tolerances(torch.optim.LBFGS, peer.params, evaluations)
    seconds = harness.trace_evaluations(torchs, peer.loss).seconds[-1]
    optimizer = torchqn.LevenbergMarquardt(ours.params, max_iter=10**9)
    start = time.perf_counter()
    optimizer.callback = lambda _: time.perf_counter() > start + seconds
    optimizer.step(ours.loss)
    iteration = (time.perf_counter() - start) / optimizer.report.iterations
    ways = ", ".join(sorted(set(optimizer.jacobian_methods()) - {"unused"}))
    return iteration / gradient, peer.error() / ours.error(), ours.error(), ways


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS][:-1])
    parser.add_argument("--seeds", type=harness.count, default=3, help="starts for each problem")
    parser.add_argument("--evaluations", type=harness.count, default=800, help="for torch")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "torchqn.*stopped with status")

    rows = []
    for name in arguments.problems:
        harness.progress(name)
        runs = (
            measure(PROBLEMS[name], seed, arguments.evaluations) for seed in range(arguments.seeds)
        )
        costs, gains, errors, ways = zip(*runs, strict=True)
        cost, gain = (
            harness.median_and_worst(costs, ".0f"),
            harness.median_and_worst(gains, ",.1f", min),
        )
        rows.append((name, cost, gain, harness.median_and_worst(errors), ways[0]))
    harness.print_table(("architecture", "cost", "gain", "our error", "ways"), rows)


if __name__ == "__main__":
    harness.run(main)
