"""A physics-informed network for Poisson's equation, by three optimizers with the same closure.

Each gets the same time.
"""

from functools import partial

import torch

import torchqn
from support import equations, harness

UNLIMITED = {"max_iter": 10**9}
METHODS = {
    "torch.optim.LBFGS": partial(harness.without_tolerances, torch.optim.LBFGS, evaluations=10**9),
    "torchqn.SSBroyden": partial(torchqn.SSBroyden, history_size=100, **UNLIMITED),
    "torchqn.LevenbergMarquardt": partial(torchqn.LevenbergMarquardt, **UNLIMITED),
}


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--seconds", type=float, default=12, help="for each optimizer")
    parser.add_argument("--seed", type=int, default=0, help="of the network's start")
    arguments = parser.parse_args()

    rows, courses = [], {}
    for name, method in METHODS.items():
        harness.progress(name)
        problem = equations.poisson(arguments.seed, arguments.device)
        trace, course = harness.trace_errors(
            method(problem.params), problem.loss, problem.error, arguments.seconds
        )
        courses[name] = course
        rows.append(
            (name, f"{trace.losses[-1]:.1e}", f"{course[-1][1]:.1e}", f"{trace.seconds[-1]:.1f}")
        )
    harness.print_table(("optimizer", "loss", "error on unseen points", "seconds"), rows)
    with harness.figure(arguments.plots, "poisson") as (panel,):
        for name, course in courses.items():
            panel.semilogy(*zip(*course, strict=True), label=name)
        title = "Poisson's equation, 8,577 parameters"
        panel.set(xlabel="seconds", ylabel="relative error on unseen points", title=title)


if __name__ == "__main__":
    harness.run(main)
