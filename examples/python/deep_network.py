"""The main methods beside full-batch SGD and Adam, on a deep classifier of scikit-learn's digits.

Each gets the same number of evaluations, with a Hessian product counted as one. The quasi-Newton
methods run with their defaults; SGD and Adam get the best of three learning rates, chosen on the
first seed. The table has medians over the seeds, with the worst seed in brackets.
"""

from collections.abc import Callable
from functools import partial
from statistics import median

import torch

import torchqn
from support import harness
from support.digits import Digits

METHODS: dict[str, Callable[..., torchqn.Optimizer]] = {
    "LBFGS": torchqn.LBFGS,
    "LBFGS, adaptive step": partial(torchqn.LBFGS, line_search_fn="adaptive"),
    "LBFGS, hybrid step": partial(torchqn.LBFGS, line_search_fn="hybrid"),
    "SSBroyden, history 100": partial(torchqn.SSBroyden, history_size=100),
    "MLBFGS": torchqn.MLBFGS,
    "StochasticMLBFGS": torchqn.StochasticMLBFGS,
    "NAQ, 100 pairs": partial(torchqn.NAQ, history_size=100),
    "LSR1": torchqn.LSR1,
    "NonlinearCG": torchqn.NonlinearCG,
    "SampledLBFGS": torchqn.SampledLBFGS,
    "SampledLSR1": torchqn.SampledLSR1,
    "SampledLBFGS, Option II": partial(torchqn.SampledLBFGS, pairs="hvp"),
    "SampledLSR1, Option II": partial(torchqn.SampledLSR1, pairs="hvp"),
    "SampledLBFGS, Krylov": partial(torchqn.SampledLBFGS, pairs="hvp", sampling="krylov"),
    "SampledLSR1, Krylov": partial(torchqn.SampledLSR1, pairs="hvp", sampling="krylov"),
}
PEERS: dict[str, tuple[Callable[..., torch.optim.Optimizer], tuple[float, ...]]] = {
    "SGD": (partial(torch.optim.SGD, momentum=0.9), (0.1, 0.3, 1.0)),
    "Adam": (torch.optim.Adam, (0.003, 0.01, 0.03)),
}


Run = tuple[harness.Trace, float]


def train(method: Callable[..., torch.optim.Optimizer], digits: Digits, budget: int) -> Run:
    """The course of the loss, and the final accuracy on the held-out images."""
    optimizer = method(digits.model.parameters())
    if "max_iter" in optimizer.defaults:
        optimizer.param_groups[0]["max_iter"] = budget
        trace = harness.trace_step(optimizer, digits.loss, budget)
    else:
        trace = harness.trace_evaluations(optimizer, digits.loss, budget)
    return trace, digits.accuracy()


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--evaluations", type=harness.count, default=300, help="for each run")
    parser.add_argument("--seeds", type=harness.count, default=3, help="starts for each method")
    arguments = parser.parse_args()
    budget = arguments.evaluations

    def run(method: Callable[..., torch.optim.Optimizer], seed: int = 0) -> Run:
        return train(method, Digits.create(arguments.device, seed), budget)

    methods = {}
    for name, (peer, rates) in PEERS.items():
        harness.progress(f"the rate of {name}")
        _, rate = min((run(partial(peer, lr=rate))[0].losses[-1], rate) for rate in rates)
        methods[f"{name}, lr {rate}"] = partial(peer, lr=rate)
    methods |= METHODS

    rows, first_traces = [], {}
    for name, method in methods.items():
        harness.progress(name)
        traces, accuracies = zip(
            *(run(method, seed) for seed in range(arguments.seeds)), strict=True
        )
        first_traces[name] = traces[0]
        rows.append(
            (
                name,
                harness.median_and_worst((trace.losses[-1] for trace in traces), ".4f"),
                harness.median_and_worst(accuracies, ".1%", min),
                f"{median(trace.seconds[-1] for trace in traces):.2f}",
            )
        )
    harness.print_table(("optimizer", "loss", "test accuracy", "seconds"), rows)
    with harness.figure(arguments.plots, "deep_network", 2) as (by_evaluations, by_time):
        for name, trace in first_traces.items():
            by_evaluations.semilogy(trace.evaluations, trace.losses, label=name)
            by_time.semilogy(trace.seconds, trace.losses)
        by_evaluations.set(xlabel="evaluations", ylabel="training loss")
        by_time.set(xlabel="seconds")


if __name__ == "__main__":
    harness.run(main)
