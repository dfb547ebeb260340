"""NIST's 27 nonlinear regression problems, with their certified values and solvers to compare."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, atan, cos, exp, sin

import torchqn
from support import harness
from support.data_files import DataError, read_text

EVALUATIONS = 5000

Model = Callable[[Tensor, Tensor], Tensor]
Solver = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]


def _rational(b: Tensor, x: Tensor) -> Tensor:
    degree = len(b) // 2
    powers = x[:, None] ** torch.arange(degree + 1)
    return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])


def _gaussians(b: Tensor, x: Tensor) -> Tensor:
    peaks = b[2::3] * exp(-((x[:, None] - b[3::3]) ** 2) / b[4::3] ** 2)
    return b[0] * exp(-b[1] * x) + peaks.sum(1)


def _cycles(b: Tensor, x: Tensor) -> Tensor:
    angles = 2 * math.pi * x[:, None] / torch.stack([b.new_tensor(12.0), b[3], b[6]])
    return b[0] + cos(angles) @ b[1::3] + sin(angles) @ b[2::3]


# By the start of a problem's name.
MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _gaussians,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + exp(-x[:, None] * b[3:]) @ b[1:3],
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / math.pi,
    "Thurber": _rational,
}


@dataclass
class Run:
    name: str
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    certified: Tensor
    certified_deviations: Tensor

    def is_solved_by(self, solution: Tensor) -> bool:
        return bool(((solution - self.certified).abs() <= 1e-4 * self.certified.abs()).all())


def _table(path: Path, lines: list[str], pattern: str) -> Tensor:
    """The numbers on the lines that the file's header gives for one of its parts."""
    span = re.search(pattern + r"\s+\(lines\s+(\d+)\s+to\s+(\d+)\)", "\n".join(lines[:10]))
    if span is None or int(span[2]) > len(lines):
        raise DataError(f"{path}: the lines of its {pattern} are missing")
    try:
        own = lines[int(span[1]) - 1 : int(span[2])]
        rows = [[float(word) for word in line.rpartition("=")[2].split()] for line in own]
        return torch.tensor(rows, dtype=torch.float64)
    except ValueError as error:
        raise DataError(f"{path}, among its {pattern}: {error}") from error


def _squared_residuals(model: Model, x: Tensor, y: Tensor, b: Tensor) -> Tensor:
    return (model(b, x) - y).square().sum()


def runs(folder: Path) -> Iterator[Run]:
    paths = sorted(folder.glob("*.[dD][aA][tT]"))
    if not paths:
        raise DataError(f"{folder}: no .dat files")
    for path in paths:
        model = next((own for name, own in MODELS.items() if path.stem.startswith(name)), None)
        if model is None:
            raise DataError(f"{path}: not one of NIST's problems")
        lines = read_text(path).splitlines()
        values, data = _table(path, lines, "Starting Values"), _table(path, lines, "Data")
        y = data[:, 0].log() if path.stem == "Nelson" else data[:, 0]

        loss = partial(_squared_residuals, model, data[:, 1:].squeeze(1), y)
        for start in (0, 1):
            yield Run(f"{path.stem}/{start + 1}", loss, values[:, start].clone(), *values[:, 2:4].T)


def solve(
    kind: Callable[..., torch.optim.Optimizer], loss: Callable[[Tensor], Tensor], start: Tensor
) -> Tensor:
    b = start.clone().requires_grad_()
    optimizer = kind(
        [b], max_iter=EVALUATIONS, max_eval=EVALUATIONS, tolerance_grad=0, tolerance_change=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        harness.trace_evaluations(optimizer, lambda: loss(b))
    return b.detach()


def fit_with_deviations(run: Run) -> tuple[Tensor, Tensor]:
    """LevenbergMarquardt's values and standard deviations, which are NaN if not determined."""
    result = torchqn.minimize(
        run.loss,
        run.start,
        "LevenbergMarquardt",
        max_iter=EVALUATIONS,
        max_eval=EVALUATIONS,
        tolerance_grad=0,
        tolerance_change=0,
    )
    try:
        return result.x, result.covariance().diag().sqrt()
    except ValueError:
        return result.x, result.x * math.nan


def solve_with_scipy(method: str, loss: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    from scipy.optimize import minimize

    def with_gradient(values: object) -> tuple[float, object]:
        b = torch.tensor(values, requires_grad=True)
        value = loss(b)
        return value.item(), torch.autograd.grad(value, b)[0].numpy()

    limits = {"ftol": 0, "maxfun": EVALUATIONS, "maxcor": 100} if method == "L-BFGS-B" else {}
    options = {"gtol": 0, "maxiter": EVALUATIONS, **limits}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.tensor(
            minimize(with_gradient, start.numpy(), jac=True, method=method, options=options).x
        )


SOLVERS: dict[str, Solver] = {
    "LBFGS": partial(solve, torchqn.LBFGS),
    "BFGS": partial(solve, torchqn.BFGS),
    "SSBroyden": partial(solve, torchqn.SSBroyden),
    "LevenbergMarquardt": partial(solve, torchqn.LevenbergMarquardt),
    "torch.optim.LBFGS": partial(solve, partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")),
    "SciPy L-BFGS-B": partial(solve_with_scipy, "L-BFGS-B"),
    "SciPy BFGS": partial(solve_with_scipy, "BFGS"),
}


def unsolved(solver: Solver, problems: list[Run]) -> list[str]:
    def fails(run: Run) -> bool:
        try:
            return not run.is_solved_by(solver(run.loss, run.start))
        except (IndexError, ZeroDivisionError, OverflowError):
            # torch's line search ends in these when its bracket collapses.
            return True

    return [run.name for run in problems if fails(run)]
