"""The 35 least-squares problems of Moré, Garbow and Hillstrom (1981), from their formulas.

Each has its residuals, its standard start, and the least sum of squares that the paper gives.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

Residuals = Callable[[Tensor], Tensor]


class Problem(NamedTuple):
    residuals: Residuals
    start: Tensor
    least: float


PROBLEMS: dict[str, Problem] = {}


def _vector(values: Sequence[float] | Tensor | str) -> Tensor:
    numbers = [*map(float, values.split())] if isinstance(values, str) else values
    return torch.as_tensor(numbers, dtype=torch.float64)


def _count(last: int) -> Tensor:
    return torch.arange(1, last + 1, dtype=torch.float64)


def _joined(*parts: Tensor) -> Tensor:
    return torch.cat([own.flatten() for own in parts])


def _problem(start: Sequence[float] | Tensor, least: float = 0) -> Callable[[Residuals], Residuals]:
    def add(residuals: Residuals) -> Residuals:
        PROBLEMS[residuals.__name__] = Problem(residuals, _vector(start), least)
        return residuals

    return add


@_problem([-1.2, 1])
def rosenbrock(x: Tensor) -> Tensor:
    return _joined(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


@_problem([0.5, -2])
def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return _joined(-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b)


@_problem([0, 1])
def powell_badly_scaled(x: Tensor) -> Tensor:
    return _joined(1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001)


@_problem([1, 1])
def brown_badly_scaled(x: Tensor) -> Tensor:
    return _joined(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


@_problem([1, 1])
def beale(x: Tensor) -> Tensor:
    return _vector([1.5, 2.25, 2.625]) - x[0] * (1 - _joined(x[1], x[1] ** 2, x[1] ** 3))


@_problem([0.3, 0.4], 124.362)
def jennrich_sampson(x: Tensor) -> Tensor:
    i = _count(10)
    return 2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp()


@_problem([-1, 0, 0])
def helical_valley(x: Tensor) -> Tensor:
    turns = (x[1] / x[0]).atan() / (2 * math.pi) + 0.5 * (x[0] < 0)
    return _joined(10 * (x[2] - 10 * turns), 10 * (x[0].hypot(x[1]) - 1), x[2])


@_problem([1, 1, 1], 8.21487e-3)
def bard(x: Tensor) -> Tensor:
    y = _vector(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
    u = _count(15)
    return y - x[0] - u / ((16 - u) * x[1] + u.minimum(16 - u) * x[2])


@_problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x: Tensor) -> Tensor:
    half = _vector(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989")
    t = (8 - _count(15)) / 2
    return x[0] * (-x[1] * (t - x[2]) ** 2 / 2).exp() - _joined(half, half.flip(0)[1:])


@_problem([0.02, 4000, 250], 87.9458)
def meyer(x: Tensor) -> Tensor:
    y = _vector(
        "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    )
    return x[0] * (x[1] / (45 + 5 * _count(16) + x[2])).exp() - y


@_problem([5, 2.5, 0.15])
def gulf(x: Tensor) -> Tensor:
    t = _count(99) / 100
    return (-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]).exp() - t


@_problem([0, 10, 20])
def box(x: Tensor) -> Tensor:
    t = _count(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


@_problem([3, -1, 0, 1])
def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return _joined(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


@_problem([-3, -1, -3, -1])
def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return _joined(*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5)


@_problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4)
def kowalik_osborne(x: Tensor) -> Tensor:
    y = _vector(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
    u = _vector("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@_problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x: Tensor) -> Tensor:
    t = _count(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


@_problem([0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5)
def osborne_1(x: Tensor) -> Tensor:
    y = _vector(
        ".844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580 "
        ".558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406"
    )
    t = 10 * (_count(33) - 1)
    return y - x[0] - x[1] * (-t * x[3]).exp() - x[2] * (-t * x[4]).exp()


@_problem([1, 2, 1, 1, 1, 1])
def biggs(x: Tensor) -> Tensor:
    t = _count(13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


@_problem([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2)
def osborne_2(x: Tensor) -> Tensor:
    y = _vector(
        "1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606 .602 "
        ".626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 .375 "
        ".372 .391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 .591 "
        ".559 .597 .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054"
    )
    t = (_count(65) - 1) / 10
    peaks = x[1:4] * (-((t[:, None] - x[8:]) ** 2) * x[5:8]).exp()
    return y - x[0] * (-t * x[4]).exp() - peaks.sum(1)


@_problem([0] * 9, 1.39976e-6)
def watson(x: Tensor) -> Tensor:
    degrees = _count(len(x)) - 1
    powers = (_count(29) / 29)[:, None] ** degrees
    slopes = powers[:, :-1] @ (degrees * x)[1:]
    return _joined(slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


@_problem([-1.2, 1] * 5)
def extended_rosenbrock(x: Tensor) -> Tensor:
    return rosenbrock(x)


@_problem([3, -1, 0, 1] * 3)
def extended_powell(x: Tensor) -> Tensor:
    return powell_singular(x)


@_problem(_count(10), 7.08765e-5)
def penalty_1(x: Tensor) -> Tensor:
    return _joined(1e-5**0.5 * (x - 1), x.square().sum() - 0.25)


@_problem([0.5] * 10, 2.93660e-4)
def penalty_2(x: Tensor) -> Tensor:
    own, wanted = (x / 10).exp(), (_count(10) / 10).exp()
    small = _joined((own - wanted)[1:] + (own - wanted)[:-1], own[1:] - math.exp(-0.1))
    return _joined(x[0] - 0.2, 1e-5**0.5 * small, (_count(10).flip(0) * x**2).sum() - 1)


@_problem(1 - _count(10) / 10)
def variably_dimensioned(x: Tensor) -> Tensor:
    total = (_count(10) * (x - 1)).sum()
    return _joined(x - 1, total, total**2)


@_problem([0.1] * 10)
def trigonometric(x: Tensor) -> Tensor:
    return 10 - x.cos().sum() + _count(10) * (1 - x.cos()) - x.sin()


@_problem([0.5] * 10)
def brown_almost_linear(x: Tensor) -> Tensor:
    return _joined(x[:-1] + x.sum() - 11, x.prod() - 1)


_GRID = _count(10) / 11


@_problem(_GRID * (_GRID - 1))
def boundary_value(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    return 2 * x - padded[:-2] - padded[2:] + (x + _GRID + 1) ** 3 / (2 * 11**2)


@_problem(_GRID * (_GRID - 1))
def integral_equation(x: Tensor) -> Tensor:
    kernel = _GRID.minimum(_GRID[:, None]) * (1 - _GRID.maximum(_GRID[:, None]))
    return x + kernel @ (x + _GRID + 1) ** 3 / (2 * 11)


@_problem([-1] * 10)
def broyden_tridiagonal(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@_problem([-1] * 10)
def broyden_banded(x: Tensor) -> Tensor:
    band = x.new_ones(10, 10).triu(-5).tril(1) - x.new_ones(10).diag()
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@_problem([1] * 10, 10)
def linear_full_rank(x: Tensor) -> Tensor:
    return pad(x, (0, 10)) - x.sum() / 10 - 1


@_problem([1] * 10, 20 * 19 / 82)
def linear_rank_1(x: Tensor) -> Tensor:
    return _count(20) * (_count(10) * x).sum() - 1


@_problem([1] * 10, 454 / 74)
def linear_rank_1_with_zeros(x: Tensor) -> Tensor:
    return pad(_count(18), (1, 1)) * (_count(10) * x)[1:-1].sum() - 1


@_problem(_count(8) / 9, 3.51687e-3)
def chebyquad(x: Tensor) -> Tensor:
    polynomials = [x**0, 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return torch.stack(polynomials[1:]).mean(1) - _vector(integrals)
