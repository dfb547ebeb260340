"""Random problems whose minima are known, and runs that are judged against those minima.

benchmarks/honesty.py describes them, and counts the false and missed claims of convergence.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torchqn

Array = Any
# Of the distance from the minimum in natural units: the loss above its least, and the gradient.
Shape = Callable[[Array], tuple[Array, Array]]

METHODS = [
    kind
    for name in sorted(torchqn.__all__)
    if isinstance(kind := getattr(torchqn, name), type)
    and torchqn.Optimizer in kind.mro()[1:]
    and kind
    not in (torchqn.StochasticMLBFGS, torchqn.StochasticGaussNewton, torchqn.LevenbergMarquardt)
]
TOLERANCES = {np.float32: 1e-4, np.float64: 1e-6}
EVALUATIONS = 4000


def _mixing(random: np.random.Generator, size: int, decades: float) -> Array:
    """A matrix with singular values from 1 to at most 10^decades."""
    left, right = np.linalg.qr(random.normal(size=(2, size, size)))[0]
    return (left * np.logspace(0, random.uniform(0, decades), size)) @ right


@dataclass
class OfSquares:
    """A shape whose loss can also be written with torch, from squares."""

    shape: Shape
    in_torch: Callable[[torch.Tensor], torch.Tensor]

    def __call__(self, u: Array) -> tuple[Array, Array]:
        return self.shape(u)


def _of_mixed(
    random: np.random.Generator,
    size: int,
    decades: float,
    term: Shape,
    in_torch: Callable[[torch.Tensor], torch.Tensor] | None = None,
) -> Shape:
    matrix = _mixing(random, size, decades)

    def shape(u: Array) -> tuple[Array, Array]:
        own = matrix.astype(u.dtype)
        values, slopes = term(own @ u)
        return values.sum(), slopes @ own

    if in_torch is None:
        return shape
    return OfSquares(shape, lambda u: in_torch(u.new_tensor(matrix) @ u).sum())


def quadratic(random: np.random.Generator, size: int) -> Shape:
    return _of_mixed(random, size, 1.5, lambda r: (r * r, 2 * r), torch.square)


def robust(random: np.random.Generator, size: int) -> Shape:
    return _of_mixed(
        random,
        size,
        1,
        lambda r: (np.sqrt(1 + r * r) - 1, r / np.sqrt(1 + r * r)),
        lambda r: (1 + r * r).sqrt() - 1,
    )


def exponential(random: np.random.Generator, size: int) -> Shape:
    return _of_mixed(random, size, 0.5, lambda r: (np.expm1(r) - r, np.expm1(r)))


def quartic(random: np.random.Generator, size: int) -> Shape:
    return _of_mixed(random, size, 0.5, lambda r: (r**4, 4 * r**3), lambda r: r.square().square())


def absolute(random: np.random.Generator, size: int) -> Shape:
    return _of_mixed(random, size, 0.5, lambda r: (abs(r) + r * r / 10, np.sign(r) + r / 5))


def _valley(wall: Shape) -> Shape:
    def shape(u: Array) -> tuple[Array, Array]:
        height, slope = wall(u[1:2] - u[:1] * (u[:1] + 2))
        gradient = 2 * u
        gradient[:2] = gradient[0] - slope[0] * (2 * u[0] + 2), slope[0]
        return height[0] + u[0] * u[0] + u[2:] @ u[2:], gradient

    return shape


def valley(_: np.random.Generator, __: int) -> Shape:
    return OfSquares(
        _valley(lambda r: (100 * r * r, 200 * r)),
        lambda u: 100 * (u[1] - u[0] * (u[0] + 2)) ** 2 + u[0] ** 2 + u[2:].square().sum(),
    )


def kinked_valley(_: np.random.Generator, __: int) -> Shape:
    return _valley(lambda r: (8 * abs(r), 8 * np.sign(r)))


def fit(random: np.random.Generator, size: int) -> Shape:
    """Least squares, whose residuals at the minimum are orthogonal to the features."""
    basis = np.linalg.qr(random.normal(size=(30, size + 1)))[0]
    features = basis[:, 1:] @ _mixing(random, size, 1)
    noise = basis[:, 0] * 10 ** random.uniform(-4, 0)

    def shape(u: Array) -> tuple[Array, Array]:
        own = features.astype(u.dtype)
        residuals = own @ u + noise.astype(u.dtype)
        return residuals @ residuals, 2 * residuals @ own

    return OfSquares(
        shape, lambda u: (u.new_tensor(features) @ u + u.new_tensor(noise)).square().sum()
    )


SMOOTH = (quadratic, fit, robust, exponential, quartic, valley)
KINKED = (absolute, kinked_valley)
# A box would cut a curved valley into parts with minima of their own.
CONVEX = (quadratic, fit, robust, exponential, quartic, absolute)


class Problem:
    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.is_bounded = seed % (len(METHODS) + 2) >= len(METHODS)
        self.method = torchqn.LBFGS if self.is_bounded else METHODS[seed % (len(METHODS) + 2)]
        self.family = random.choice(CONVEX if self.is_bounded else (*SMOOTH, *KINKED))
        self.dtype = random.choice(list(TOLERANCES))
        size = random.choice([2, 3, 5, 10])
        self.shape = self.family(random, size)
        self.scales = 10 ** (random.choice([0, 1, 3, 6]) * random.uniform(-1, 1, size))
        self.scales = self.scales.astype(self.dtype)
        self.unit = self.dtype(10 ** (random.choice([0, 4, 12]) * random.uniform(-1, 1)))
        self.offset = self.dtype(random.choice([0, 0, 1, -1, 100]))
        centre = random.normal(size=size) * (random.random() < 0.85)
        self.minimum = (centre * self.scales).astype(self.dtype)
        reach = 10 ** random.uniform(0, 1 if self.family is exponential else 3)
        self.start = self.minimum + reach * random.normal(size=size) * self.scales
        if random.random() < 0.25 and centre.any():
            self.start *= 0
        # The minimum stays where it is, and presses against the lower bounds that it is on.
        is_pressed = (random.random(size) < 0.4) & self.is_bounded
        self.pressure = (is_pressed * random.uniform(0.1, 10, size)).astype(self.dtype)
        room = self.scales * 10 ** random.uniform(-1, 3, (2, size))
        self.bounds = self.minimum - room[0] * ~is_pressed, self.minimum + room[1]

    def in_units(self, x: Array) -> tuple[Array, Array]:
        u = (x - self.minimum) / self.scales
        value, gradient = self.shape(u)
        return value + self.pressure @ u + self.offset, gradient + self.pressure

    def __call__(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self.in_units(x)
        return self.unit * value, self.unit * gradient / self.scales

    @property
    def has_squares(self) -> bool:
        return isinstance(self.shape, OfSquares) and not self.is_bounded

    def in_torch(self, x: torch.Tensor) -> torch.Tensor:
        u = (x - torch.from_numpy(self.minimum)) / torch.from_numpy(self.scales)
        return float(self.unit) * (self.shape.in_torch(u) + float(self.offset))

    def excess(self, x: Array) -> float:
        """How far the loss is above its least, in tolerances."""
        value, least = (self.in_units(own.astype(np.float64))[0] for own in (x, self.minimum))
        return float((value - least) / (1 + abs(least)) / TOLERANCES[self.dtype])


@dataclass
class Run:
    seed: int
    problem: Problem
    status: torchqn.Status
    evaluations: int
    excess: float

    @property
    def is_solved(self) -> bool:
        return self.excess <= 1

    @property
    def is_claimed(self) -> bool:
        return self.status in ("gradient_tolerance", "change_tolerance")

    @property
    def is_false(self) -> bool:
        return self.is_claimed and not self.is_solved


def run(seed: int, method: Callable[..., torchqn.Optimizer] | None = None) -> Run:
    """By default the seed picks the method too."""
    problem = Problem(seed)
    x = torch.from_numpy(problem.start.astype(problem.dtype)).requires_grad_()
    values = x.detach().numpy()

    def closure() -> float:
        value, gradient = problem(values)
        x.grad = torch.from_numpy(gradient)
        return value

    options = {"bounds": problem.bounds} if problem.is_bounded else {}
    optimizer = (method or problem.method)(
        [x], max_iter=EVALUATIONS, max_eval=EVALUATIONS, hvp="finite_difference", **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimizer.step(closure)
        report = optimizer.report
        return Run(seed, problem, report.status, report.evaluations, problem.excess(values))


def _run_as_squares(seed: int, problem: Problem) -> Run:
    x = torch.from_numpy(problem.start.astype(problem.dtype)).requires_grad_()
    optimizer = torchqn.LevenbergMarquardt([x], max_iter=EVALUATIONS, max_eval=EVALUATIONS)
    optimizer.step(lambda: problem.in_torch(x))
    report = optimizer.report
    return Run(seed, problem, report.status, report.evaluations, problem.excess(x.detach().numpy()))


def run_as_squares(seeds: Iterable[int]) -> list[Run]:
    problems = {seed: Problem(seed) for seed in seeds}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [_run_as_squares(seed, own) for seed, own in problems.items() if own.has_squares]


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: torch.Tensor, problems: list[Problem]) -> torch.Tensor:
        values, gradients = zip(*map(Problem.__call__, problems, x.numpy()), strict=True)
        context.gradients = torch.from_numpy(np.array(gradients))
        return torch.from_numpy(np.array(values))

    @staticmethod
    def backward(context: Any, *_: Any) -> tuple[torch.Tensor, None]:
        return context.gradients, None


def _as_squares(x: torch.Tensor, problems: list[Problem]) -> torch.Tensor:
    return torch.stack([own.in_torch(row) for row, own in zip(x, problems, strict=True)])


def _run_batch(problems: dict[int, Problem], method: str) -> Iterator[Run]:
    """Problems of one size and dtype."""
    rows = list(problems.values())
    sides = [
        own.bounds if own.is_bounded else np.outer([-np.inf, np.inf], own.scales) for own in rows
    ]
    losses = _WithGradient.apply if method == "LBFGS" else _as_squares
    result = torchqn.minimize_batch(
        lambda x, seeds: losses(x, [problems[seed] for seed in seeds.tolist()]),
        np.array([own.start for own in rows], rows[0].dtype),
        (torch.tensor(list(problems)),),
        method=method,
        bounds=tuple(np.stack(sides, 1)),
        max_iter=EVALUATIONS,
        max_eval=EVALUATIONS,
    )
    for i, (seed, own) in enumerate(problems.items()):
        yield Run(seed, own, result.status[i], int(result.nfev[i]), own.excess(result.x[i].numpy()))


def run_in_batches(seeds: Iterable[int], method: str = "LBFGS") -> list[Run]:
    batches: dict[object, dict[int, Problem]] = defaultdict(dict)
    for seed in seeds:
        problem = Problem(seed)
        if method == "LBFGS":
            batches[problem.dtype, problem.start.size][seed] = problem
        elif problem.has_squares:
            # Each has a graph of its own, so a larger batch would only be slower.
            batches[seed // 20, problem.dtype, problem.start.size][seed] = problem
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [own for batch in batches.values() for own in _run_batch(batch, method)]


def share_claimed(runs: Iterable[Run]) -> float:
    claims = [own.is_claimed for own in runs if own.is_solved]
    return sum(claims) / len(claims) if claims else math.nan
