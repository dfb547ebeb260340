"""A physics-informed network for Poisson's equation, by three optimizers with the same closure.

torch.optim.LBFGS runs for a number of evaluations, and the others get the time that it took.
"""

import math
from functools import partial

import torch

import torchqn
from support import equations, harness

UNLIMITED = {"max_iter": 10**9}
METHODS = {
    "torchqn.SSBroyden": partial(torchqn.SSBroyden, history_size=100, **UNLIMITED),
    "torchqn.LevenbergMarquardt": partial(torchqn.LevenbergMarquardt, **UNLIMITED),
}


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--evaluations", type=harness.count, default=1000, help="for torch")
    parser.add_argument("--seed", type=int, default=0, help="of the network's start")
    arguments = parser.parse_args()
    peer = partial(harness.without_tolerances, torch.optim.LBFGS, evaluations=arguments.evaluations)

    seconds, rows, courses = math.inf, [], {}
    for name, method in {"torch.optim.LBFGS": peer, **METHODS}.items():
        harness.progress(name)
        problem = equations.poisson(arguments.seed, arguments.device)
        trace, course = harness.trace_errors(
            method(problem.params), problem.loss, problem.error, seconds
        )
        seconds = trace.seconds[-1] if method is peer else seconds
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
