"""The optimizer's own time for an iteration, and its peak memory, beside its peers in the same run.

The problem is an ill-conditioned quadratic. The time is the median between calls of the closure
once the history is full, with strong Wolfe searches. The limit is reading the history twice. Peers
that are not installed are skipped by name.
"""

import importlib.util
import itertools
import math
import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from measuring import ROOT, peak_memory

# isort: split
import torchqn
from support import harness

# Peers take several times the history, and SciPy works in float64.
MOST_HISTORY_BYTES = 2 * 2**30


class Cost(NamedTuple):
    """`seconds` is NaN for a solver that stopped before its history was full."""

    seconds: float
    peak_bytes: float = math.nan


@dataclass(frozen=True)
class Case:
    n: int
    m: int
    dtype: torch.dtype
    tensors: int
    device: torch.device

    @property
    def history_bytes(self) -> int:
        return 2 * self.m * self.n * self.dtype.itemsize

    @property
    def iterations(self) -> int:
        return self.m + 3 + max(10, min(100, 10**8 // (self.n * self.m)))

    def synchronize(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize()


Measure = Callable[[Case], Cost]


class Quadratic:
    """It allocates nothing once it is made, and notes how long it waits between calls."""

    def __init__(self, case: Case) -> None:
        self.case = case
        # Steep enough that no peer's absolute thresholds are met.
        self.curvatures = torch.logspace(3, 9, case.n, dtype=case.dtype, device=case.device)
        self.x = self.curvatures.rsqrt() * 1e3
        self.gradient = torch.ones_like(self.x)
        self.params = [part.requires_grad_() for part in self.x.tensor_split(case.tensors)]
        self._gradients = self.gradient.tensor_split(case.tensors)
        self.gaps: list[float] = []
        self._left = math.nan

    def evaluate(self, x: Tensor, then: Callable[[], object] = lambda: None) -> Tensor:
        self.case.synchronize()
        self.gaps.append(time.perf_counter() - self._left)
        loss = torch.mul(self.curvatures, x, out=self.gradient).dot(x) / 2
        then()
        self.case.synchronize()
        self._left = time.perf_counter()
        return loss

    def _set_gradients(self) -> None:
        for param, gradient in zip(self.params, self._gradients, strict=True):
            param.grad = gradient

    def closure(self) -> Tensor:
        return self.evaluate(self.x, self._set_gradients)

    def seconds(self, iterations: int) -> float:
        """The median wait once the history is full, which is that of an ordinary iteration."""
        steady = self.gaps[len(self.gaps) - iterations + self.case.m + 2 :]
        return median(steady) if len(steady) >= 5 else math.nan


def run_optimizer(kind: Callable[..., torch.optim.Optimizer], problem: Quadratic) -> int:
    case = problem.case
    optimizer = kind(problem.params, 1.0, case.iterations, 10**6, 0, 0, case.m, "strong_wolfe")
    optimizer.step(problem.closure)
    return optimizer.state[problem.params[0]]["n_iter"]


def run_scipy(problem: Quadratic) -> int:
    from scipy.optimize import minimize

    def function(x: Any) -> tuple[Tensor, Any]:
        return problem.evaluate(torch.from_numpy(x)), gradient

    gradient = problem.gradient.numpy()
    options = {"maxcor": problem.case.m, "maxiter": problem.case.iterations, "ftol": 0, "gtol": 0}
    return minimize(
        function, problem.x.detach().numpy(), jac=True, method="L-BFGS-B", options=options
    ).nit


def run_pytorch_minimize(problem: Quadratic) -> int:
    from torchmin import minimize

    # It takes only functions for autograd, whose overhead is therefore part of its time.
    class Function(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, x: Tensor) -> Tensor:
            return problem.evaluate(x)

        @staticmethod
        def backward(context: Any, weight: Tensor) -> Tensor:
            return problem.gradient.clone()

    options = {"history_size": problem.case.m, "gtol": 0, "xtol": 0}
    return minimize(
        Function.apply, problem.x.detach(), "l-bfgs", problem.case.iterations, options=options
    ).nit


def measure(run: Callable[[Quadratic], int], case: Case) -> Cost:
    # A small run first, so that what is imported on first use does not count as memory.
    run(Quadratic(replace(case, n=100, m=3, tensors=1)))
    problem = Quadratic(case)
    with peak_memory(case.device) as peak:
        iterations = run(problem)
    return Cost(problem.seconds(iterations), peak.bytes)


def measure_limit(case: Case) -> Cost:
    """The fastest of torch's ways to read that many bytes, on NumPy's memory for its huge pages."""
    history = torch.from_numpy(np.ones(case.history_bytes // 4, np.float32)).to(case.device)
    first, second = history.chunk(2)
    times = []
    for read in itertools.islice(itertools.cycle([history.sum, partial(first.dot, second)]), 20):
        case.synchronize()
        start = time.perf_counter()
        read(), read()
        case.synchronize()
        times.append(time.perf_counter() - start)
    return Cost(min(median(times[::2]), median(times[1::2])))


def measure_cpp(program: Path, name: str, case: Case) -> Cost:
    arguments = name, case.n, case.m, case.dtype.itemsize, case.iterations, torch.get_num_threads()
    seconds, peak = subprocess.check_output([program, *map(str, arguments)]).split()
    return Cost(float(seconds), float(peak))


def cpp_solvers(folder: Path) -> dict[str, Measure]:
    harness.progress(f"building the C++ benchmark in {folder}")
    prefixes = f"-DCMAKE_PREFIX_PATH={torchqn.cmake_prefix_path};{torch.utils.cmake_prefix_path}"
    try:
        for arguments in (
            ["-S", ROOT / "benchmarks" / "cpp", "-B", folder, prefixes],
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


def solvers(peers: str, build: Path, device: torch.device) -> dict[str, Measure]:
    def python(kind: Callable[..., torch.optim.Optimizer]) -> Measure:
        return partial(measure, partial(run_optimizer, kind))

    found = {
        "torchqn": python(torchqn.LBFGS),
        "torch": python(torch.optim.LBFGS),
        "limit": measure_limit,
    }
    if peers == "torch":
        return found
    found["bfloat16 history"] = python(partial(torchqn.LBFGS, history_dtype=torch.bfloat16))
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


def measure_in_turns(measures: dict[str, Measure], case: Case, rounds: int) -> dict[str, Cost]:
    """Taking turns spreads a slow spell of the machine over all the solvers."""
    # The other peers take one vector, and SciPy only float64.
    names = measures if case.tensors == 1 else ("torchqn", "torch", "limit")
    costs: dict[str, list[Cost]] = {
        name: [] for name in names if name != "SciPy" or case.dtype == torch.float64
    }
    for name in list(costs) * rounds:
        harness.progress(
            f"n = {case.n}, m = {case.m}, {case.dtype}, {case.tensors} tensors: {name}"
        )
        costs[name].append(measures[name](case))
    return {name: Cost(*np.median(own, axis=0)) for name, own in costs.items()}


def main() -> None:
    parser = harness.command_line(__doc__)
    usual = [10**power for power in range(2, 8)]
    parser.add_argument(
        "-n",
        type=lambda text: int(float(text)),
        nargs="+",
        default=usual,
        help="numbers of parameters",
    )
    parser.add_argument(
        "-m", type=harness.count, nargs="+", default=[10, 100], help="history sizes"
    )
    parser.add_argument(
        "--bits", type=int, choices=(32, 64), nargs="+", default=[32, 64], help="precisions"
    )
    parser.add_argument(
        "--tensors",
        type=harness.count,
        nargs="+",
        default=[1, 200],
        help="that hold the parameters",
    )
    parser.add_argument("--peers", choices=("torch", "all"), default="all", help="to measure")
    parser.add_argument(
        "--rounds", type=harness.count, default=1, help="to take the median of, on a noisy machine"
    )
    parser.add_argument(
        "--threads", type=harness.count, default=min(2, os.cpu_count() or 1), help="for torch"
    )
    parser.add_argument(
        "--build", type=Path, default=ROOT / "build" / "benchmarks", help="for the C++ part"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    measures = solvers(arguments.peers, arguments.build, arguments.device)

    results: dict[Case, dict[str, Cost]] = {}
    for bits, tensors, m, n in itertools.product(
        arguments.bits, arguments.tensors, arguments.m, arguments.n
    ):
        case = Case(n, m, getattr(torch, f"float{bits}"), tensors, arguments.device)
        if case.history_bytes <= MOST_HISTORY_BYTES and n >= tensors:
            results[case] = measure_in_turns(measures, case, arguments.rounds)
    report(results, list(measures), arguments.plots)


def report(results: dict[Case, dict[str, Cost]], names: list[str], plots: Path) -> None:
    def describe(case: Case) -> tuple[object, ...]:
        return 8 * case.dtype.itemsize, case.tensors, case.m, f"1e{math.log10(case.n):.3g}"

    def cell(case: Case, name: str, text: Callable[[Case, Cost], str]) -> str:
        if name not in results[case]:
            return ""
        cost = results[case][name]
        return "stopped" if math.isnan(cost.seconds) else text(case, cost)

    def ratio(case: Case, cost: Cost) -> str:
        return f"{cost.seconds / results[case]['torchqn'].seconds:.3g}"

    def vectors(case: Case, cost: Cost) -> str:
        return f"{cost.peak_bytes / case.n / case.dtype.itemsize:.1f}"

    print("\nMicroseconds for an iteration of torchqn from Python, and each other time over that")
    columns = "bits", "tensors", "m", "n"
    harness.print_table(
        (*columns, "torchqn, us", *names[1:]),
        [
            (
                *describe(case),
                f"{own['torchqn'].seconds * 1e6:.0f}",
                *(cell(case, name, ratio) for name in names[1:]),
            )
            for case, own in results.items()
        ],
    )
    print("\nPeak memory in vectors of n values, where n is large enough for pages not to blur it")
    with_memory = [name for name in names if name != "limit"]
    harness.print_table(
        (*columns, *with_memory),
        [
            (*describe(case), *(cell(case, name, vectors) for name in with_memory))
            for case in results
            if case.n >= 10**6
        ],
    )
    first = next(iter(results))
    sizes = sorted({case.m for case in results})
    with harness.figure(plots, "iteration", len(sizes)) as panels:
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


if __name__ == "__main__":
    harness.run(main)
