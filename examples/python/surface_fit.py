"""Fits a surface with a network of 33,537 parameters, by SSBroyden and by torch.optim.LBFGS.

Both keep 200 vectors, and get the same start and the same number of evaluations.
"""

from functools import partial

import torch

import torchqn
from support import harness, networks

METHODS = {
    "torch.optim.LBFGS": torch.optim.LBFGS,
    "torchqn.SSBroyden": partial(torchqn.SSBroyden, history_size=100),
}


def show_progress(name: str, trace: harness.Trace) -> None:
    if len(trace.losses) % 100 == 0:
        harness.progress(f"{name}: evaluation {len(trace.losses)}, loss {trace.losses[-1]:.1e}")


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument(
        "--evaluations", type=harness.count, default=1000, help="for each optimizer"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the network's start")
    arguments = parser.parse_args()

    # The first evaluations pay for loading kernels, which is neither optimizer's doing.
    warm_up = networks.surface_fit(0, arguments.device)
    harness.trace_evaluations(torch.optim.SGD(warm_up.params), warm_up.loss, steps=20)

    traces, rows = {}, []
    for name, kind in METHODS.items():
        problem = networks.surface_fit(arguments.seed, arguments.device)
        optimizer = harness.without_tolerances(kind, problem.params, arguments.evaluations)
        trace = traces[name] = harness.trace_evaluations(
            optimizer, problem.loss, watch=partial(show_progress, name)
        )
        rows.append(
            (name, f"{trace.losses[-1]:.1e}", f"{problem.error():.1e}", f"{trace.seconds[-1]:.1f}")
        )
    harness.print_table(("optimizer", "loss", "on unseen points", "seconds"), rows)

    theirs, ours = traces.values()
    _, seconds = ours.cost_of(theirs.losses[-1])
    if seconds < theirs.seconds[-1]:
        print(f"\nSSBroyden had torch's last loss {theirs.seconds[-1] / seconds:.1f} times sooner.")
    with harness.figure(arguments.plots, "surface_fit") as (panel,):
        for name, trace in traces.items():
            panel.semilogy(trace.seconds, trace.losses, label=name)
        title = f"33,537 parameters, {arguments.evaluations:,} evaluations each"
        panel.set(xlabel="seconds", ylabel="mean squared error", title=title)


if __name__ == "__main__":
    harness.run(main)
