"""An optimizer's own time for an iteration, and its peak memory, beside its peers in the same run.

Each table describes its method under its own --help.
"""

import argparse
import importlib.util
import itertools
import math
import os
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import measuring

# isort: split
import burgers
import torchqn
from quadratics import (
    Case,
    Cost,
    Measure,
    OffCentre,
    Quadratic,
    measure,
    measure_cpp,
    measure_limit,
    run_optimizer,
    run_pytorch_minimize,
    run_scipy,
    run_with_compressions,
)
from support import harness, streams

# Peers take several times the history, and SciPy works in float64.
MOST_HISTORY_BYTES = 2 * 2**30


def on_quadratic(
    kind: Callable[..., Any], shape: type[Quadratic] = Quadratic, **options: Any
) -> Measure:
    return partial(measure, partial(run_optimizer, partial(kind, **options)), kind=shape)


def cpp_solvers(folder: Path) -> dict[str, Measure]:
    harness.progress(f"building the C++ benchmark in {folder}")
    prefixes = f"-DCMAKE_PREFIX_PATH={torchqn.cmake_prefix_path};{torch.utils.cmake_prefix_path}"
    try:
        for arguments in (
            ["-S", measuring.ROOT / "benchmarks" / "cpp", "-B", folder, prefixes],
            ["--build", folder],
        ):
            subprocess.run(["cmake", *arguments], check=True, stdout=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"Skipped torch::optim::LBFGS, LBFGS++ and torchqn from C++: {error}")
        return {}
    names = subprocess.check_output([folder / "iteration"], text=True).splitlines()
    if "LBFGS++" not in names:
        print("Skipped LBFGS++: its headers are not installed (Debian's liblbfgspp-dev)")
    return {name: partial(measure_cpp, folder / "iteration", name) for name in names}


def further_peers(build: Path, device: torch.device) -> dict[str, Measure]:
    """Those of LBFGS that take one vector."""
    found = {"bfloat16 history": on_quadratic(torchqn.LBFGS, history_dtype=torch.bfloat16)}
    if importlib.util.find_spec("torchmin"):
        found["pytorch-minimize"] = partial(measure, run_pytorch_minimize)
    else:
        print("Skipped pytorch-minimize: it is not installed")
    if device.type != "cpu":
        print("Skipped SciPy, torch::optim::LBFGS and LBFGS++: they are measured on the CPU only")
        return found
    if importlib.util.find_spec("scipy"):
        found["SciPy"] = partial(measure, run_scipy)
    else:
        print("Skipped SciPy: it is not installed")
    return found | cpp_solvers(build)


def dense_gauss_newton(case: Case, iterations: int = 5) -> Cost:
    problem = burgers.as_problem(0, count=case.n)
    size = sum(own.numel() for own in problem.params)
    forward = measuring.seconds_of(problem.loss)
    backward = measuring.seconds_of_a_gradient(problem, 3) - forward
    with measuring.peak_memory() as graph:
        torch.autograd.grad(problem.loss(), problem.params)

    optimizer = torchqn.LevenbergMarquardt(problem.params, max_iter=iterations, solver="dense")
    with measuring.peak_memory() as peak:
        optimizer.step(problem.loss)
    seconds = measuring.timed(lambda: optimizer.step(problem.loss), 1)[0] / iterations
    evaluations = optimizer.report.evaluations / iterations
    products = (case.n * size**2 + size**3 / 3) / measuring.rate_of_products()
    floor = evaluations * forward + backward + products
    return Cost(
        seconds, peak.bytes, (evaluations, seconds / floor, graph.bytes / 1e6, 24e-6 * size**2)
    )


def minibatch_step(kind: Callable[..., torch.optim.Optimizer], case: Case) -> Cost:
    def steps(problem: Any) -> float:
        return measuring.timed(
            partial(measuring.take_step, kind(problem.params), problem.loss), 20
        )[0]

    # The first run pays for what torch loads late.
    steps(streams.stream(0, width=min(case.n, 128)))
    problem = streams.stream(0, width=case.n)
    with measuring.peak_memory() as peak:
        seconds = steps(problem)
    return Cost(seconds, peak.bytes, (sum(own.numel() for own in problem.params),))


@dataclass(frozen=True)
class Table:
    about: str
    #: The others' times are shown over the first one's.
    solvers: dict[str, Measure]
    #: Pairs of n and the history size m, which is 0 where there is no history.
    sizes: Sequence[tuple[int, int]]
    bits: Sequence[int] = (64,)
    rounds: int = 1
    threads: int = 1
    #: Memory is in vectors of n values from this n on, where pages do not blur it. Otherwise in MB.
    vectors_from: int | None = None
    #: The titles of the first solver's `Cost.others`.
    others: Sequence[str] = ()
    takes_device: bool = False


TABLES = {
    "lbfgs": Table(
        """LBFGS on an ill-conditioned quadratic of n variables. The time is the median between
        calls of the closure once the history is full, with strong Wolfe searches. The limit is
        reading the history twice. Peers that are not installed are skipped by name.""",
        {
            "torchqn": on_quadratic(torchqn.LBFGS),
            "torch": on_quadratic(torch.optim.LBFGS),
            "limit": measure_limit,
        },
        [(10**power, m) for m in (10, 100) for power in range(2, 8)],
        bits=(32, 64),
        threads=min(2, os.cpu_count() or 1),
        vectors_from=10**6,
        takes_device=True,
    ),
    "bounds": Table(
        """LBFGS in the box [-1, 1], beside itself with no bounds and SciPy's L-BFGS-B. The time is
        the mean between calls of the function once the history is full.""",
        {
            "bounds": on_quadratic(torchqn.LBFGS, OffCentre, bounds=(-1, 1)),
            "no bounds": on_quadratic(torchqn.LBFGS, OffCentre),
            "SciPy": partial(measure, partial(run_scipy, box=(-1, 1)), kind=OffCentre),
        },
        [(20, 10), (1000, 10), (10**4, 100), (10**5, 10), (10**6, 10)],
        rounds=3,
        vectors_from=10**5,
    ),
    "basis": Table(
        """SSBroyden in limited memory beside LBFGS, on the quadratic of "lbfgs". The time is all
        that is spent outside the closure once the basis is full, compressions included.""",
        {
            kind.__name__: partial(measure, partial(run_with_compressions, kind))
            for kind in (torchqn.LBFGS, torchqn.SSBroyden)
        },
        [(10**power, 100) for power in (4, 5, 6)],
        bits=(32,),
        rounds=3,
        vectors_from=10**4,
        takes_device=True,
    ),
    "dense": Table(
        """Dense SSBroyden beside SciPy's BFGS, by the method of "lbfgs".""",
        {"SSBroyden": on_quadratic(torchqn.SSBroyden), "SciPy": partial(measure, run_scipy)},
        [(100, 0), (1000, 0)],
    ),
    "levenberg_marquardt": Table(
        """The dense solver on Burgers' equation with n residuals. The floor is what its evaluations
        take, each with a gradient only if it is accepted, plus its matrix products at the rate of a
        large one: n p^2 operations for J'J with p parameters, and p^3 / 3 to factor it.""",
        {"LevenbergMarquardt": dense_gauss_newton},
        [(4000, 0), (40_000, 0)],
        others=("evaluations", "over the floor", "a gradient's MB", "three matrices' MB"),
    ),
    "stochastic_gauss_newton": Table(
        """A whole step of StochasticGaussNewton beside Adam's, for two layers of width n.""",
        {
            kind.__name__: partial(minibatch_step, kind)
            for kind in (torch.optim.Adam, torchqn.StochasticGaussNewton)
        },
        [(128, 0), (1024, 0)],
        bits=(32,),
        others=["parameters"],
    ),
}

Results = dict[Case, dict[str, Cost]]


def measure_in_turns(solvers: dict[str, Measure], case: Case, rounds: int) -> dict[str, Cost]:
    """Taking turns spreads a slow spell of the machine over all the solvers."""
    # SciPy takes only float64.
    costs: dict[str, list[Cost]] = {
        name: [] for name in solvers if name != "SciPy" or case.dtype == torch.float64
    }
    for name in list(costs) * rounds:
        harness.progress(
            f"n = {case.n}, m = {case.m}, {case.dtype}, {case.tensors} tensors: {name}"
        )
        costs[name].append(solvers[name](case))
    return {
        name: Cost(*(np.median(values, axis=0) for values in zip(*own, strict=True)))
        for name, own in costs.items()
    }


def report(table: Table, results: Results, names: list[str]) -> None:
    def describe(case: Case) -> tuple[object, ...]:
        return 8 * case.dtype.itemsize, case.tensors, case.m or "", case.n

    def cell(case: Case, name: str, text: Callable[[Case, Cost], str]) -> str:
        if name not in results[case]:
            return ""
        cost = results[case][name]
        return "stopped" if math.isnan(cost.seconds) else text(case, cost)

    def ratio(case: Case, cost: Cost) -> str:
        return f"{cost.seconds / results[case][first].seconds:.3g}"

    def memory(case: Case, cost: Cost) -> str:
        unit = case.n * case.dtype.itemsize if table.vectors_from else 1e6
        return f"{cost.peak_bytes / unit:.1f}"

    first, *peers = names
    columns = "bits", "tensors", "m", "n"
    print(f"\nMicroseconds for an iteration of {first}, and each other time over that")
    harness.print_table(
        (*columns, f"{first}, us", *peers, *table.others),
        [
            (
                *describe(case),
                f"{own[first].seconds * 1e6:.0f}",
                *(cell(case, name, ratio) for name in peers),
                *(f"{value:,.{2 if value < 100 else 0}f}" for value in own[first].others),
            )
            for case, own in results.items()
        ],
    )
    print("\nPeak memory in", "vectors of n values" if table.vectors_from else "MB")
    with_memory = [name for name in names if name != "limit"]
    harness.print_table(
        (*columns, *with_memory),
        [
            (*describe(case), *(cell(case, name, memory) for name in with_memory))
            for case in results
            if case.n >= (table.vectors_from or 0)
        ],
    )


def plot(results: Results, names: list[str], folder: Path) -> None:
    first = next(iter(results))
    sizes = sorted({case.m for case in results})
    with harness.figure(folder, "iteration", len(sizes)) as panels:
        for m, panel in zip(sizes, panels, strict=True):
            shown = {
                case.n: own
                for case, own in results.items()
                if case == replace(first, n=case.n, m=m)
            }
            for name in (name for name in names if name in results[first]):
                style = {"color": "black", "linestyle": ":"} if name == "limit" else {}
                panel.loglog(
                    list(shown),
                    [own[name].seconds for own in shown.values()],
                    marker=".",
                    label=name,
                    **style,
                )
            panel.set(
                xlabel="parameters",
                ylabel="seconds for an iteration",
                title=f"{first.dtype}, m = {m}",
            )


def command_line(table: Table, is_lbfgs: bool) -> argparse.ArgumentParser:
    parser = harness.command_line(table.about, device=table.takes_device, plots=is_lbfgs)
    parser.add_argument(
        "-n",
        type=lambda text: harness.count(str(int(float(text)))),
        nargs="+",
        help="instead of the usual",
    )
    parser.add_argument("--rounds", type=harness.count, default=table.rounds, help="for a median")
    parser.add_argument("--threads", type=harness.count, default=table.threads, help="for torch")
    parser.set_defaults(
        m=None, bits=table.bits, tensors=[1], peers=None, device=torch.device("cpu")
    )
    if table.sizes[0][1]:
        parser.add_argument("-m", type=harness.count, nargs="+", help="other history sizes")
    if is_lbfgs:
        parser.add_argument("--bits", type=int, choices=(32, 64), nargs="+", help="precisions")
        parser.add_argument(
            "--tensors",
            type=harness.count,
            nargs="+",
            default=[1, 200],
            help="that hold the parameters",
        )
        parser.add_argument("--peers", choices=("torch", "all"), default="all", help="to measure")
        usual = measuring.ROOT / "build" / "benchmarks"
        parser.add_argument("--build", type=Path, default=usual, help="for the C++ part")
    return parser


def main() -> None:
    name, remaining = measuring.choose(__doc__, TABLES)
    table = TABLES[name]
    arguments = command_line(table, name == "lbfgs").parse_args(remaining)
    torch.set_num_threads(arguments.threads)
    sizes = table.sizes
    if arguments.n or arguments.m:
        usual_n, usual_m = (sorted(set(own)) for own in zip(*sizes, strict=True))
        sizes = [(n, m) for m in arguments.m or usual_m for n in arguments.n or usual_n]
    further = further_peers(arguments.build, arguments.device) if arguments.peers == "all" else {}

    results: Results = {}
    for bits, tensors, (n, m) in itertools.product(arguments.bits, arguments.tensors, sizes):
        case = Case(n, m, getattr(torch, f"float{bits}"), tensors, arguments.device)
        if case.history_bytes <= MOST_HISTORY_BYTES and n >= tensors:
            solvers = table.solvers | (further if tensors == 1 else {})
            results[case] = measure_in_turns(solvers, case, arguments.rounds)
    names = [*table.solvers, *further]
    report(table, results, names)
    if name == "lbfgs":
        plot(results, names, arguments.plots)


if __name__ == "__main__":
    harness.run(main)
