"""The aims for a GPU, each measured beside its peer in the same run, after the card's own limits.

A published figure is marked so. The aims are for an H100 at the full sizes, and only a GPU at those
sizes is judged by them. With --device cpu --scale 0.01 the script can be tried without a GPU, and
then uses no graphs. A row that fails does not stop the others, but the exit code is 1.
"""

import importlib.util
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import torch
from torch import Tensor

import measuring

# isort: split
import burgers
import many_fits
import published_burgers
import torchqn
from batch_models import Fits
from quadratics import Case, Quadratic, run_optimizer
from support import digits, harness


@dataclass
class Machine:
    device: torch.device
    scale: float
    #: In bytes a second, which counts both what is read and what is written.
    bandwidth: float = 0

    def size(self, full: float, least: int = 100) -> int:
        return max(least, round(full * self.scale))

    def seconds_of(self, work: Callable[[], object], repeats: int) -> float:
        return measuring.seconds_of(work, repeats, self.device)


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    reached: str
    aim: str
    is_met: bool
    #: A short piece of our work, for the profiler.
    sample: Callable[[], object]


def _microseconds(seconds: float) -> str:
    return f"{seconds * 1e6:,.0f} us"


def print_limits(machine: Machine) -> None:
    device = machine.device
    source = torch.randn(machine.size(2**28), device=device)
    target = torch.empty_like(source)
    machine.bandwidth = 2 * source.nbytes / machine.seconds_of(partial(target.copy_, source), 20)
    rate = measuring.rate_of_products(device, machine.size(8192, least=512))
    launch = machine.seconds_of(target[:1].neg_, 2000)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "no GPU"
    harness.print_table(
        ("device", "torch", "copy, GB/s", "float64 products, GFLOP/s", "launch, us", "in FLOP"),
        [
            (
                f"{device} ({name})",
                torch.__version__,
                f"{machine.bandwidth / 1e9:,.0f}",
                f"{rate / 1e9:,.0f}",
                f"{launch * 1e6:.1f}",
                f"{launch * rate:.1e}",
            )
        ],
    )
    print()


def _own_time(kind: Callable[..., Any], case: Case) -> float:
    """The median between two calls of the closure, once the history is full."""
    return run_optimizer(kind, Quadratic(case))


def small_lbfgs(machine: Machine) -> Iterator[Row]:
    case = Case(10_000, 100, torch.float32, device=machine.device)
    ours, theirs = (_own_time(kind, case) for kind in (torchqn.LBFGS, torch.optim.LBFGS))
    yield Row(
        "LBFGS's own time, 10,000 parameters, history 100",
        _microseconds(ours),
        f"torch's L-BFGS: {_microseconds(theirs)}",
        f"{theirs / ours:.1f} times less",
        "30 times less",
        theirs >= 30 * ours,
        partial(_own_time, torchqn.LBFGS, case),
    )


def large_lbfgs(machine: Machine) -> Iterator[Row]:
    case = Case(machine.size(1e8), 10, torch.float32, device=machine.device)
    ours, floor = _own_time(torchqn.LBFGS, case), 2 * case.history_bytes / machine.bandwidth
    yield Row(
        f"the same with {case.n:,} parameters, history 10",
        _microseconds(ours),
        f"two reads of the history: {_microseconds(floor)}",
        f"{ours / floor:.2f} times",
        "within 1.25 times",
        ours <= 1.25 * floor,
        partial(_own_time, torchqn.LBFGS, case),
    )


def graphs(machine: Machine) -> Iterator[Row]:
    """Each takes one step from the same start. The capture is not timed."""
    has_graphs = machine.device.type == "cuda"

    def iterations_a_second(kind: Any, is_graphed: bool, evaluations: int) -> float:
        problem = burgers.as_problem(0, machine.device)
        optimizer = harness.without_tolerances(kind, problem.params, evaluations)

        def plain() -> Tensor:
            optimizer.zero_grad()
            loss = problem.loss()
            loss.backward(inputs=problem.params)
            return loss.detach()

        closure = torchqn.graphed(problem.loss, problem.params) if is_graphed else plain
        closure()
        seconds, _ = measuring.timed(partial(optimizer.step, closure), 1, machine.device)
        return optimizer.state[problem.params[0]]["n_iter"] / seconds

    evaluations = machine.size(1000, least=5)
    theirs = iterations_a_second(torch.optim.LBFGS, False, evaluations)
    for kind in (torchqn.LBFGS, torchqn.SSBroyden):
        plain = iterations_a_second(kind, False, evaluations)
        ours = iterations_a_second(kind, True, evaluations) if has_graphs else plain
        yield Row(
            f"Burgers by {kind.__name__} {'with' if has_graphs else 'without'} graphed",
            f"{ours:,.0f} iterations a second" + has_graphs * f" ({plain:,.0f} without)",
            f"torch's L-BFGS: {theirs:,.0f}",
            f"{ours / theirs:.1f} times",
            "10 times",
            ours >= 10 * theirs,
            partial(iterations_a_second, kind, has_graphs, min(evaluations, 50)),
        )


def minibatch_step(machine: Machine) -> Iterator[Row]:
    """The mean over the 50 steps between two pairs, with a full history."""
    history, length = 10, machine.size(1e5)

    def stepper(kind: Any, **options: Any) -> tuple[Any, Callable[[], float]]:
        torch.manual_seed(0)
        params = [torch.randn(length, device=machine.device) for _ in range(100)]
        optimizer = kind([own.requires_grad_() for own in params], **options)

        def step() -> float:
            for param in params:
                param.grad = torch.randn_like(param).add_(param.detach())
            return measuring.timed(optimizer.step, 1, machine.device)[0]

        for _ in range(history + 2):
            step()
        return optimizer, step

    optimizer, step = stepper(torchqn.StochasticMLBFGS, history_size=history, update_period=1)
    if optimizer.report.total_skipped_pairs:
        raise RuntimeError("pairs were skipped, so the history is not full")
    optimizer.param_groups[0]["update_period"] = 50
    _, of_adam = stepper(torch.optim.Adam, fused=True)
    ours, adam = (mean(own() for _ in range(50)) for own in (step, of_adam))
    # It reads the history and the gradient twice. It reads and writes the parameters, the velocity
    # and two averages.
    floor = (2 * (2 * history + 1) + 2 * 4) * 100 * length * 4 / machine.bandwidth
    yield Row(
        f"a StochasticMLBFGS step, {100 * length:,} parameters in 100 tensors",
        _microseconds(ours),
        f"fused Adam: {_microseconds(adam)}; its bytes: {_microseconds(floor)}",
        f"{ours / floor:.2f} times the latter",
        "within 1.5 times",
        ours <= 1.5 * floor,
        step,
    )


def sampled_pairs(machine: Machine) -> Iterator[Row]:
    """Ours is a whole iteration less its evaluations, so it includes the draw and the direction."""
    problem = digits.deep(0, machine.device)
    iterations = machine.size(30, least=2)
    optimizer = torchqn.SampledLBFGS(
        problem.params, history_size=10, pairs="hvp", max_iter=iterations
    )

    def gradient() -> tuple[Tensor, ...]:
        return torch.autograd.grad(problem.loss(), problem.params, create_graph=True)

    first, directions = gradient(), [torch.randn_like(own) for own in problem.params]
    product = partial(torch.autograd.grad, first, problem.params, directions, retain_graph=True)
    theirs = 10 * machine.seconds_of(product, 10 * iterations)
    of_gradient = machine.seconds_of(gradient, iterations)
    step = partial(optimizer.step, problem.loss)
    seconds, report = machine.seconds_of(step, 1), optimizer.report
    ours = (seconds - report.evaluations * of_gradient) / (report.hvps / 10)
    yield Row(
        "ten sampled pairs by Option II, on the deep network",
        _microseconds(ours),
        f"ten separate Hessian products: {_microseconds(theirs)}",
        f"{theirs / ours:.1f} times less",
        "3 times less",
        theirs >= 3 * ours,
        step,
    )


def _published(
    machine: Machine, dtype: torch.dtype, goal: float, published: str, aim: float
) -> Iterator[Row]:
    """LevenbergMarquardt with no tolerances, for up to three times the aim, after a warm-up."""
    points = machine.size(published_burgers.POINTS)

    def run(iterations: int) -> tuple[float, float]:
        problem = published_burgers.problem(dtype, machine.device, points)
        trace = harness.Trace()

        def is_over(report: torchqn.Report) -> bool:
            with trace.paused():
                error = problem.error()
            trace.add(report.evaluations, error)
            return error <= goal or trace.seconds[-1] > 3 * aim * min(1, machine.scale)

        torchqn.LevenbergMarquardt(
            problem.params,
            max_iter=iterations,
            tolerance_grad=0,
            tolerance_change=0,
            callback=is_over,
        ).step(problem.loss)
        return min(zip(trace.losses, trace.seconds, strict=True))

    run(1)
    error, seconds = run(10**9)
    yield Row(
        f"the published Burgers problem, {points:,} points, {dtype}, to {goal:.3g}",
        f"{error:.2e} after {seconds:.1f} s",
        f"{published}, published",
        f"{seconds:.1f} s" if error <= goal else "not that error",
        f"{aim} s",
        error <= goal and seconds <= aim,
        partial(run, 10),
    )


def burgers_float32(machine: Machine) -> Iterator[Row]:
    return _published(machine, torch.float32, 4.75e-7, "under 10 s", 5)


def burgers_float64(machine: Machine) -> Iterator[Row]:
    return _published(machine, torch.float64, 1.9e-12, "144 s", 72)


def spots(machine: Machine) -> Iterator[Row]:
    """In float64. Optimistix has no bounds, and its compilation is not timed."""
    count = machine.size(1e6)
    fits = Fits("spot", count, device=machine.device)
    ours = count / machine.seconds_of(fits.solve, 3)
    converged = fits.solve().success.double().mean()
    peer = "not installed"
    if importlib.util.find_spec("optimistix"):
        # JAX would take most of the card's memory, part of which torch holds.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        theirs = count / machine.seconds_of(many_fits.solver_of_optimistix(fits), 1)
        peer = f"{theirs:,.0f} on its {importlib.import_module('jax').default_backend()} backend"
    yield Row(
        f"{count:,} spots by minimize_batch",
        f"{converged:.2%} converged",
        f"Gpufit: 3,000,000, published; Optimistix: {peer}",
        f"{ours:,.0f} a second",
        "10,000,000",
        ours >= 1e7,
        fits.solve,
    )


MEASUREMENTS = {
    own.__name__: own
    for own in (
        small_lbfgs,
        large_lbfgs,
        graphs,
        minibatch_step,
        sampled_pairs,
        burgers_float32,
        burgers_float64,
        spots,
    )
}


def write_profile(row: Row, device: torch.device, path: Path) -> None:
    with torch.profiler.profile(acc_events=True) as profile:
        measuring.timed(row.sample, 1, device)
    orders = ["self_cpu_time_total", *["self_device_time_total"] * (device.type == "cuda")]
    tables = (profile.key_averages().table(sort_by=own, row_limit=30) for own in orders)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([row.work, *tables]))


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.set_defaults(device="cuda")
    parser.add_argument("--only", nargs="+", choices=MEASUREMENTS, default=[*MEASUREMENTS])
    parser.add_argument("--scale", type=float, default=1, help="a factor on sizes and times")
    parser.add_argument("--profiles", type=Path, help="a folder for a profile of each miss")
    arguments = parser.parse_args()
    machine = Machine(arguments.device, arguments.scale)
    is_judged = machine.device.type == "cuda" and machine.scale == 1
    warnings.filterwarnings("ignore", "torchqn.*stopped with status")

    print_limits(machine)
    cells, failed = [], []
    for name in arguments.only:
        try:
            for index, row in enumerate(MEASUREMENTS[name](machine)):
                verdict = ("met" if row.is_met else "missed") if is_judged else "not judged"
                cells.append((row.work, row.ours, row.peer, row.reached, row.aim, verdict))
                # In case the run is cut off.
                print(" | ".join(cells[-1]), file=sys.stderr, flush=True)
                if arguments.profiles and verdict != "met":
                    write_profile(row, machine.device, arguments.profiles / f"{name}_{index}.txt")
        except Exception:
            traceback.print_exc()
            failed.append(name)
    harness.print_table(("work", "ours", "peer", "reached", "aim", "verdict"), cells)
    if failed:
        sys.exit(f"error: {', '.join(failed)} failed")


if __name__ == "__main__":
    harness.run(main)
