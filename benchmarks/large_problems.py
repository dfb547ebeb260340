"""LevenbergMarquardt on problems of the sizes in papers, by the error on unseen points.

Time is also counted in gradients, each an evaluation of the loss and its gradient, so that it means
the same on any machine. LevenbergMarquardt runs until it reaches the problem's goal or the end of
its time. The others then get the median of those times. All have their default options, but for
SSBroyden's history of 100. StochasticGaussNewton takes 256 of the points at each step, with a rate
that falls to zero. The figures are the median over the seeds, with the worst seed in brackets.

"no_tolerances" is LevenbergMarquardt with tolerances of zero, for runs that are to go on and on.

Only the first two problems had a part in choosing the low-rank solver's constants.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch

import measuring

# isort: split
import torchqn
from gauss_newton_iteration import seconds_of
from ssbroyden import burgers
from stochastic_gauss_newton import error_after
from support import equations, harness
from support.networks import Problem

Make = Callable[..., Problem]


class Case(NamedTuple):
    make: Make
    gradients: int
    goal: float = 0
    has_minibatches: bool = False


CASES = {
    "poisson": Case(partial(equations.poisson, width=128, depth=2, count=16_000), 1000, 1e-6, True),
    "burgers": Case(partial(burgers, width=64, count=6000), 3000, 5e-8, True),
    "deep_burgers": Case(partial(burgers, width=48, depth=4, count=10_000), 3000),
    "deep_poisson": Case(partial(equations.poisson, width=100, depth=5, count=10_000), 300),
    "helmholtz": Case(partial(equations.helmholtz, width=64, count=4000), 500),
    "kovasznay": Case(partial(equations.kovasznay, width=64, count=1500), 500),
    "deeponet": Case(equations.antiderivative, 20_000),
}


def seconds_of_a_gradient(problem: Problem, repeats: int) -> float:
    return seconds_of(
        lambda: torch.autograd.grad(problem.loss(), problem.params, allow_unused=True), repeats
    )


def with_closure(method: Callable[..., Any], make: Make, seconds: float, goal: float) -> float:
    problem = make()
    optimizer = method(problem.params)
    if goal:
        optimizer.callback = lambda _: problem.error() < goal
    harness.trace_errors(optimizer, problem.loss, float, seconds)
    return problem.error()


def with_minibatches(make: Make, seconds: float, _: float) -> float:
    return error_after(torchqn.StochasticGaussNewton, make(batch=256), seconds)


METHODS: dict[str, Callable[..., Any]] = {
    "LevenbergMarquardt": partial(torchqn.LevenbergMarquardt, max_iter=10**9),
    "no_tolerances": partial(
        torchqn.LevenbergMarquardt, max_iter=10**9, tolerance_grad=0, tolerance_change=0
    ),
    "torch": partial(harness.without_tolerances, torch.optim.LBFGS, evaluations=10**9),
    "SSBroyden": partial(torchqn.SSBroyden, max_iter=10**9, history_size=100),
}
RUNNERS: dict[str, Callable[[Make, float, float], float]] = {
    **{label: partial(with_closure, method) for label, method in METHODS.items()},
    "StochasticGaussNewton": with_minibatches,
}


def compare(
    name: str, labels: list[str], seeds: list[int], seconds: float | None
) -> Iterator[tuple[object, ...]]:
    case = CASES[name]
    unit = seconds_of_a_gradient(case.make(0), 5)
    goal, seconds = (0.0, seconds) if seconds else (case.goal, case.gradients * unit)
    for label in labels:
        if RUNNERS[label] is with_minibatches and not case.has_minibatches:
            continue
        errors, times = [], []
        with measuring.peak_memory() as peak:
            for seed in seeds:
                start = time.perf_counter()
                errors.append(RUNNERS[label](partial(case.make, seed), seconds, goal))
                times.append(time.perf_counter() - start)
                harness.progress(f"{name}, {label}, seed {seed}: {errors[-1]:.1e}")
        if goal:
            goal, seconds = 0, median(times)
        gradients = harness.median_and_worst((own / unit for own in times), ",.0f")
        error = harness.median_and_worst(errors)
        yield name, label, f"{median(times):.0f}", gradients, error, f"{peak.bytes / 1e9:.1f}"


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument(
        "--optimizers",
        nargs="+",
        choices=RUNNERS,
        default=[own for own in RUNNERS if own != "no_tolerances"],
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, help="for each run, which then has no goal")
    parser.add_argument("--threads", type=harness.count, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    warnings.filterwarnings("ignore", "torchqn.*(stopped with status|products with the Jacobian)")
    harness.print_table(
        ("problem", "optimizer", "seconds", "gradients", "error", "peak GB"),
        [
            row
            for name in arguments.problems
            for row in compare(name, arguments.optimizers, arguments.seeds, arguments.seconds)
        ],
    )


if __name__ == "__main__":
    harness.run(main)
