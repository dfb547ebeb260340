"""LevenbergMarquardt and SciPy's least_squares on the problems of mgh_problems.py."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchqn
from mgh_problems import PROBLEMS, Residuals


class Run(NamedTuple):
    loss: float
    jacobians: int
    calls: int


Solver = Callable[[Residuals, Tensor], Run]


def with_ours(residuals: Residuals, start: Tensor) -> Run:
    result = torchqn.minimize(residuals, start, "LevenbergMarquardt")
    return Run(result.fun, result.nit + 1, result.nfev)


def with_scipy(method: str, residuals: Residuals, start: Tensor) -> Run:
    from scipy.optimize import least_squares

    def jacobian(x: object) -> object:
        return torch.autograd.functional.jacobian(
            residuals, torch.tensor(x), vectorize=True
        ).numpy()

    try:
        result = least_squares(
            lambda x: residuals(torch.tensor(x)).numpy(), start.numpy(), jacobian, method=method
        )
    except ValueError:
        return Run(float("inf"), 0, 1)
    return Run(2 * result.cost, result.njev, result.nfev)


SOLVERS: dict[str, Solver] = {
    "LevenbergMarquardt": with_ours,
    "trf": partial(with_scipy, "trf"),
    "lm": partial(with_scipy, "lm"),
}


def solved_runs(solver: Solver, factors: tuple[float, ...] = (1, 10, 100)) -> Iterator[Run]:
    for residuals, start, least in PROBLEMS.values():
        for factor in factors:
            # The paper moves a start of zero in this way.
            moved = start * factor if start.any() or factor == 1 else start + factor
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                run = solver(residuals, moved)
            if run.loss <= 1.0001 * least + 1e-10:
                yield run
