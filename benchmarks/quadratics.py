"""The quadratics on which iteration.py times an optimizer, and how each solver runs them."""

import itertools
import math
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from measuring import CPU, clock, peak_memory

# isort: split
import torchqn

Result = TypeVar("Result")


class Cost(NamedTuple):
    """`seconds` is NaN for a solver that stopped before its history was full."""

    seconds: float
    peak_bytes: float = math.nan
    #: The figures for a table's further columns.
    others: tuple[float, ...] = ()


@dataclass(frozen=True)
class Case:
    n: int
    m: int
    dtype: torch.dtype
    tensors: int = 1
    device: torch.device = CPU

    @property
    def history_bytes(self) -> int:
        return 2 * self.m * self.n * self.dtype.itemsize

    @property
    def iterations(self) -> int:
        return self.m + 3 + max(10, min(100, 10**8 // (self.n * self.m)))


Measure = Callable[[Case], Cost]


class Quadratic:
    """It allocates nothing once it is made, and notes how long it waits between calls."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.iterations, self.x = self.set_up()
        self.gradient = torch.ones_like(self.x)
        self.params = [part.requires_grad_() for part in self.x.tensor_split(case.tensors)]
        self._gradients = self.gradient.tensor_split(case.tensors)
        self.gaps: list[float] = []
        self._left = math.nan

    def set_up(self) -> tuple[int, Tensor]:
        """Returns the number of iterations, and the start. A dense method has an m of 0."""
        case = self.case
        # Steep enough that no peer's absolute thresholds are met.
        self.curvatures = torch.logspace(3, 9, case.n, dtype=case.dtype, device=case.device)
        return case.iterations if case.m else 40, self.curvatures.rsqrt() * 1e3

    def loss(self, x: Tensor) -> Tensor:
        return torch.mul(self.curvatures, x, out=self.gradient).dot(x) / 2

    def evaluate(self, x: Tensor, hand_over: Callable[[Tensor], Result]) -> Result:
        """`hand_over` puts the loss into the solver's form, which is not counted as its time."""
        self.gaps.append(clock(self.case.device) - self._left)
        result = hand_over(self.loss(x))
        self._left = clock(self.case.device)
        return result

    def _set_gradients(self, loss: Tensor) -> Tensor:
        for param, gradient in zip(self.params, self._gradients, strict=True):
            param.grad = gradient
        return loss

    def closure(self) -> Tensor:
        return self.evaluate(self.x, self._set_gradients)

    def seconds(self, iterations: int) -> float:
        """The median wait once the history is full, which is that of an ordinary iteration."""
        steady = self.gaps[len(self.gaps) - iterations + self.case.m + 2 :]
        return median(steady) if len(steady) >= 5 else math.nan


class OffCentre(Quadratic):
    """Its condition is 1e5 and its centre standard normal, so a third of that is beyond [-1, 1]."""

    def set_up(self) -> tuple[int, Tensor]:
        torch.manual_seed(0)
        self.curvatures = torch.logspace(0, 5, self.case.n, dtype=self.case.dtype)
        self.centre = torch.randn_like(self.curvatures)
        self.error = torch.zeros_like(self.centre)
        return self.case.m + 30, torch.zeros_like(self.centre)

    def loss(self, x: Tensor) -> Tensor:
        return super().loss(torch.sub(x, self.centre, out=self.error))

    def seconds(self, iterations: int) -> float:
        """The mean, which includes the iterations in which variables meet and leave bounds."""
        return mean(self.gaps[self.case.m + 1 - iterations :])


# ---- Each of these runs a solver, and returns the seconds of an iteration.


def _optimizer(kind: Callable[..., Any], problem: Quadratic, iterations: int) -> Any:
    limits = {"max_iter": iterations, "max_eval": 10**6, "tolerance_grad": 0, "tolerance_change": 0}
    history = problem.case.m or None
    return kind(problem.params, history_size=history, line_search_fn="strong_wolfe", **limits)


def run_optimizer(kind: Callable[..., torch.optim.Optimizer], problem: Quadratic) -> float:
    optimizer = _optimizer(kind, problem, problem.iterations)
    optimizer.step(problem.closure)
    if isinstance(optimizer, torchqn.Optimizer):
        return problem.seconds(optimizer.report.iterations)
    return problem.seconds(optimizer.state[problem.params[0]]["n_iter"])


def run_with_compressions(kind: Callable[..., torchqn.Optimizer], problem: Quadratic) -> float:
    """The mean over two of a full basis's compressions, which come once in m / 2 + 1 iterations."""
    timed = problem.case.m + 2
    optimizer = _optimizer(kind, problem, 2 * problem.case.m + 10)
    optimizer.step(problem.closure)
    optimizer.param_groups[0]["max_iter"] = timed
    optimizer.step(problem.closure)
    return sum(problem.gaps[1 - optimizer.report.evaluations :]) / timed


def run_scipy(problem: Quadratic, box: tuple[float, float] | None = None) -> float:
    """By L-BFGS-B, or by BFGS if m is 0."""
    from scipy.optimize import Bounds, minimize

    m, gradient = problem.case.m, problem.gradient.numpy()

    def hand_over(loss: Tensor) -> tuple[float, Any]:
        # BFGS keeps the array that it gets.
        return loss.item(), gradient if m else gradient.copy()

    result = minimize(
        lambda x: problem.evaluate(torch.from_numpy(x), hand_over),
        problem.x.detach().numpy(),
        jac=True,
        method="L-BFGS-B" if m else "BFGS",
        bounds=box and Bounds(*box),
        options={"maxiter": problem.iterations, "gtol": 0}
        | ({"maxcor": m, "ftol": 0} if m else {}),
    )
    return problem.seconds(result.nit)


def run_pytorch_minimize(problem: Quadratic) -> float:
    from torchmin import minimize

    # It takes only functions for autograd, whose overhead is therefore part of its time.
    class Function(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, x: Tensor) -> Tensor:
            return problem.evaluate(x, lambda loss: loss)

        @staticmethod
        def backward(context: Any, weight: Tensor) -> Tensor:
            return problem.gradient.clone()

    options = {"history_size": problem.case.m, "gtol": 0, "xtol": 0}
    start = problem.x.detach()
    result = minimize(Function.apply, start, "l-bfgs", problem.iterations, options=options)
    return problem.seconds(result.nit)


# ---- Each of these measures a case.


def measure(
    run: Callable[[Quadratic], float], case: Case, kind: type[Quadratic] = Quadratic
) -> Cost:
    # A small run first, so that what is imported on first use does not count as memory.
    run(kind(replace(case, n=100, m=min(case.m, 3), tensors=1)))
    problem = kind(case)
    with peak_memory(case.device) as peak:
        seconds = run(problem)
    return Cost(seconds, peak.bytes)


def measure_limit(case: Case) -> Cost:
    """The fastest of torch's ways to read that many bytes, on NumPy's memory for its huge pages."""
    history = torch.from_numpy(np.ones(case.history_bytes // 4, np.float32)).to(case.device)
    first, second = history.chunk(2)
    times = []
    for read in itertools.islice(itertools.cycle([history.sum, partial(first.dot, second)]), 20):
        start = clock(case.device)
        read(), read()
        times.append(clock(case.device) - start)
    return Cost(min(median(times[::2]), median(times[1::2])))


def measure_cpp(program: Path, name: str, case: Case) -> Cost:
    arguments = name, case.n, case.m, case.dtype.itemsize, case.iterations, torch.get_num_threads()
    seconds, peak = subprocess.check_output([program, *map(str, arguments)]).split()
    return Cost(float(seconds), float(peak))
