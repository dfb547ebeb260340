"""What LevenbergMarquardt's solvers cost, on one thread.

points: an iteration's time and memory on Burgers' equation, where the damping fixes the rank.
choice: the seconds to a given error on Poisson's equation, for each value of `solver`.
profile: where the time goes in the middle of a run, and the rate of its matrix products.
random: a random linear system, whose spectrum does not fall.
"""

import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch

import measuring

# isort: split
import burgers
import torchqn
from errors import LARGE
from support import equations, harness
from support.networks import Problem

SOLVERS = "dense", "low_rank", "auto"
Rows = Iterator[tuple[object, ...]]


def rank_of(optimizer: torchqn.Optimizer) -> int:
    return optimizer.state_dict()["state"][0]["solver_rank"]


def by_points(scale: float) -> Rows:
    yield "points", "rank", "seconds", "gradients", "MB"
    for points in (8000, 24_000, 80_000):
        problem = burgers.as_problem(0, width=64, count=math.ceil(scale * points))
        # A tiny rate leaves the parameters, and so the rank, as they are.
        optimizer = torchqn.LevenbergMarquardt(
            problem.params, 1e-6, max_iter=1, solver="low_rank", initial_damping=1e-14
        )
        with measuring.peak_memory() as peak:
            optimizer.step(problem.loss)
        start = time.perf_counter()
        optimizer.step(problem.loss)
        seconds = time.perf_counter() - start
        costs = f"{seconds:.1f}", f"{seconds / measuring.seconds_of_a_gradient(problem, 1):.1f}"
        yield math.ceil(scale * points), rank_of(optimizer), *costs, f"{peak.bytes / 1e6:.0f}"


def seconds_to(goal: float, problem: Problem, solver: Any, most: float) -> float:
    start = time.perf_counter()
    optimizer = torchqn.LevenbergMarquardt(
        problem.params,
        max_iter=10**9,
        solver=solver,
        callback=lambda _: problem.error() < goal or time.perf_counter() > start + most,
    )
    optimizer.step(problem.loss)
    return time.perf_counter() - start if problem.error() < goal else math.inf


def by_choice(scale: float) -> Rows:
    """The dense solver is given up at three times the low-rank one's time."""
    yield "residuals", "parameters", *SOLVERS, "auto over the better"
    for points, width in (
        (500, 32),
        (1000, 32),
        (2000, 16),
        (2000, 48),
        (4000, 24),
        (16_000, 16),
        (16_000, 32),
    ):
        seconds: dict[str, float] = {}
        for solver in ("low_rank", "auto", "dense"):
            harness.progress(f"{points} points, {solver}")
            problem = equations.poisson(0, width=width, count=math.ceil(scale * points))
            most = 3 * seconds.get("low_rank", 100 * scale)
            seconds[solver] = seconds_to(1e-5, problem, solver, min(most, 300 * scale))
        ratio = seconds["auto"] / min(seconds["dense"], seconds["low_rank"])
        size = sum(own.numel() for own in problem.params)
        yield (
            math.ceil(scale * points),
            size,
            *(f"{seconds[own]:.1f}" for own in SOLVERS),
            f"{ratio:.2f}",
        )


def shares_of_time(optimizer: torchqn.Optimizer, problem: Problem) -> tuple[float, float, float]:
    """The shares of evaluations and of the other products of matrices, and the latter's rate."""
    with torch.autograd.profiler.profile(with_flops=True, record_shapes=True) as profile:
        start = time.perf_counter()
        optimizer.step(problem.loss)
        microseconds = 1e6 * (time.perf_counter() - start)
    evaluations = products = operations = 0.0
    events = [event for event in profile.function_events if event.cpu_parent is None]
    while events:
        event = events.pop()
        if event.name == "torchqn::closure" or event.name.startswith("autograd::engine"):
            evaluations += event.cpu_time_total
        elif event.name in ("aten::mm", "aten::addmm", "aten::addmm_"):
            rows, columns = event.input_shapes[event.name != "aten::mm" :][:2]
            products += event.cpu_time_total
            operations += 2 * math.prod(rows) * columns[1]
        else:
            events += event.cpu_children
    return evaluations / microseconds, products / microseconds, 1e6 * operations / products


def by_profile(scale: float) -> Rows:
    yield "problem", "rank", "evaluations", "matrix products", "their share of a large one's rate"
    best_rate = measuring.rate_of_products()
    for name, points in (("poisson", 16_000), ("burgers", 6000)):
        problem = LARGE[name][0](0, count=math.ceil(scale * points))
        optimizer = torchqn.LevenbergMarquardt(problem.params, max_iter=math.ceil(50 * scale))
        optimizer.step(problem.loss)
        optimizer.param_groups[0]["max_iter"] = 3
        evaluations, products, rate = shares_of_time(optimizer, problem)
        shares = (f"{own:.0%}" for own in (evaluations, products, rate / best_rate))
        yield name, rank_of(optimizer), *shares


def by_random_system(scale: float) -> Rows:
    yield "solver", "seconds", "iterations", "error"
    size = math.ceil(scale * 2000)
    matrix = torch.randn(2 * size, size, dtype=torch.float64)
    for solver in SOLVERS:
        options: dict[str, Any] = {"solver": solver, "max_iter": 100}
        x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
        optimizer, start = torchqn.LevenbergMarquardt([x], **options), time.perf_counter()
        optimizer.step(lambda: matrix @ x - matrix.sum(1))  # noqa: B023
        seconds, error = time.perf_counter() - start, (x - 1).abs().max().item()
        yield solver, f"{seconds:.1f}", optimizer.report.iterations, f"{error:.0e}"


TABLES = {
    "points": by_points,
    "choice": by_choice,
    "profile": by_profile,
    "random": by_random_system,
}


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=[*TABLES])
    parser.add_argument("--scale", type=float, default=1, help="a factor for the sizes and times")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "torchqn.*stopped with status")
    for name in arguments.tables:
        header, *rows = TABLES[name](arguments.scale)
        harness.print_table([*map(str, header)], rows)
        print()


if __name__ == "__main__":
    harness.run(main)
