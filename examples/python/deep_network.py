"""The main methods beside full-batch SGD and Adam, on a deep classifier of scikit-learn's digits.

Each gets the same number of evaluations, with a Hessian product counted as one. The quasi-Newton
methods run with their defaults; SGD and Adam get the best of three learning rates.
"""

from collections.abc import Callable
from functools import partial

import torch

import harness
import torchqn
from digits import Digits

METHODS: dict[str, Callable[..., torchqn.Optimizer]] = {
    "LBFGS": torchqn.LBFGS,
    "LBFGS, hybrid step": partial(torchqn.LBFGS, line_search_fn="hybrid"),
    "SSBroyden, history 100": partial(torchqn.SSBroyden, history_size=100),
    "MLBFGS": torchqn.MLBFGS,
    "NAQ, 100 pairs": partial(torchqn.NAQ, history_size=100),
    "LSR1": torchqn.LSR1,
    "NonlinearCG": torchqn.NonlinearCG,
    "SampledLBFGS": torchqn.SampledLBFGS,
    "SampledLSR1": torchqn.SampledLSR1,
    "SampledLBFGS, Krylov": partial(torchqn.SampledLBFGS, pairs="hvp", sampling="krylov"),
    "SampledLSR1, Krylov": partial(torchqn.SampledLSR1, pairs="hvp", sampling="krylov"),
}
PEERS: dict[str, tuple[Callable[..., torch.optim.Optimizer], tuple[float, ...]]] = {
    "SGD": (partial(torch.optim.SGD, momentum=0.9), (0.1, 0.3, 1.0)),
    "Adam": (torch.optim.Adam, (0.003, 0.01, 0.03)),
}


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--evaluations", type=harness.count, default=300, help="for each run")
    arguments = parser.parse_args()
    budget = arguments.evaluations

    runs = {}
    for name, (peer, rates) in PEERS.items():
        candidates = []
        for rate in rates:
            harness.progress(f"{name}, lr {rate}")
            digits = Digits.create(arguments.device)
            trace = harness.trace_evaluations(
                peer(digits.model.parameters(), rate), digits.loss, budget
            )
            candidates.append((trace.losses[-1], rate, trace, digits.accuracy()))
        _, rate, trace, accuracy = min(candidates, key=lambda candidate: candidate[0])
        runs[f"{name}, lr {rate}"] = trace, accuracy
    for name, method in METHODS.items():
        harness.progress(name)
        digits = Digits.create(arguments.device)
        optimizer = method(digits.model.parameters(), max_iter=budget)
        runs[name] = harness.trace_step(optimizer, digits.loss, budget), digits.accuracy()

    harness.print_table(
        ("optimizer", "loss", "test accuracy", "evaluations", "seconds"),
        [
            (
                name,
                trace.losses[-1],
                f"{accuracy:.1%}",
                trace.evaluations[-1],
                f"{trace.seconds[-1]:.2f}",
            )
            for name, (trace, accuracy) in runs.items()
        ],
    )
    with harness.figure(arguments.plots, "deep_network", 2) as (by_evaluations, by_time):
        for name, (trace, _) in runs.items():
            by_evaluations.semilogy(trace.evaluations, trace.losses, label=name)
            by_time.semilogy(trace.seconds, trace.losses)
        by_evaluations.set(xlabel="evaluations", ylabel="training loss")
        by_time.set(xlabel="seconds")


if __name__ == "__main__":
    harness.run(main)
