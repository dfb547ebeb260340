"""Small random curve fits in any units, judged against a dense float64 fit by SciPy.

The data, each parameter and each term have units from 1e-12 to 1e12, or to 1e6 where float32 must
hold their squares. There are masks, mixed dtypes, 8 to 3,000 rows, and each way to write a loss.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor
from torch.nn import functional

import torchqn

# From the parameters, in their natural units, and the times to the model's values.
Curve = Callable[[Tensor, Tensor], Tensor]

CURVES: dict[str, tuple[Curve, tuple[float, ...]]] = {
    "line": (lambda p, t: p[0] * t + p[1], (2, -1)),
    "cubic": (lambda p, t: ((p[0] * t + p[1]) * t + p[2]) * t + p[3], (1, -2, 0.5, 3)),
    "decay": (lambda p, t: p[0] * (-4 * p[1] * t).exp() + p[2], (3, 1, 0.5)),
    "peak": (lambda p, t: p[0] * (-(((t - p[1]) / p[2]) ** 2)).exp() + p[3], (4, 0.5, 0.25, 1)),
    "wave": (lambda p, t: p[0] * (6 * p[1] * t + p[2]).sin(), (2, 1, 0.7)),
    "saturation": (lambda p, t: p[0] * (t + 0.05) / (p[1] + t), (2, 0.3)),
}

# From residuals r, a weight w and a mask to the sum of the kept w r^2, or to such residuals.
SPELLINGS: dict[str, Callable[[Tensor, float, Tensor], Tensor]] = {
    "power": lambda r, w, keep: w * (r**2)[keep].sum(),
    "product": lambda r, w, keep: (keep.to(r) * w * r * r).sum(),
    "mean": lambda r, w, keep: torch.where(keep, r.square(), 0).mean() * (w * len(r)),
    "dot": lambda r, w, keep: w * ((own := r[keep]) @ own),
    "norm": lambda r, w, keep: w * (keep * r).norm() ** 2,
    "mse": lambda r, w, keep: (
        w * functional.mse_loss(r[keep], 0 * r.detach()[keep], reduction="sum")
    ),
    "residuals": lambda r, w, keep: w**0.5 * keep * r,
}


class Fit:
    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.curve, truth = CURVES[random.choice([*CURVES])]
        self.spelling = random.choice([*SPELLINGS])
        size, rows = len(truth), int(8 * 375 ** (random.random() ** 2))
        kinds = [torch.float64, torch.float32]
        self.dtype = kinds[random.integers(2)]
        is_mixed = random.random() < 0.3
        self.dtypes = [kinds[random.integers(2)] if is_mixed else self.dtype for _ in truth]
        is_wide = {self.dtype, *self.dtypes} == {torch.float64}
        decades = random.choice([0, 0.5, 1]) * (12 if is_wide else 6)
        self.unit, *self.term_units = map(float, 10 ** (decades * random.uniform(-1, 1, 3)))
        self.units = torch.tensor(10 ** (decades * random.uniform(-1, 1, size)))
        self.is_one_tensor = not is_mixed and random.random() < 0.5
        self.has_spare = random.random() < 0.2
        self.calls_backward = random.random() < 0.3 and self.spelling != "residuals"

        self.times = torch.linspace(0, 1, rows, dtype=self.dtype)
        deviation = 10 ** random.uniform(-10 if is_wide else -3, -1.3)
        exact = self.curve(torch.tensor(truth, dtype=torch.float64), self.times.double())
        noisy = exact + deviation * torch.tensor(random.normal(size=rows))
        self.data = (self.unit * noisy).to(self.dtype)
        self.keep = torch.tensor(random.random(rows) < random.choice([0.6, 1]))
        self.keep[np.linspace(0, rows - 1, 7).astype(int)] = True
        self.terms = torch.arange(rows).tensor_split(int(random.integers(1, 3)))
        self.truth = np.array(truth, dtype=float)
        self.start = torch.tensor(self.truth * random.uniform(0.85, 1.15, size)) * self.units

    def parameters(self) -> list[Tensor]:
        if self.is_one_tensor:
            return [self.start.to(self.dtype, copy=True).requires_grad_()]
        pairs = zip(self.start, self.dtypes, strict=True)
        return [own[None].to(dtype, copy=True).requires_grad_() for own, dtype in pairs]

    def loss(self, params: list[Tensor]) -> Tensor | tuple[Tensor, ...]:
        natural = torch.cat([own.to(self.dtype) for own in params]) / self.units.to(self.dtype)
        residuals = self.unit * self.curve(natural, self.times) - self.data
        terms = tuple(
            SPELLINGS[self.spelling](unit * residuals[rows], unit**-2, self.keep[rows])
            for rows, unit in zip(self.terms, self.term_units, strict=False)
        )
        if self.spelling == "residuals":
            return terms
        loss = torch.stack(terms).sum()
        if self.calls_backward:
            loss.backward()
        return loss

    def dense_solution(self) -> tuple[Tensor, Tensor]:
        """The values and their standard deviations, found in natural units."""
        times, data = self.times.double()[self.keep], self.data.double()[self.keep] / self.unit

        def residuals(x: Tensor) -> Tensor:
            return self.curve(x, times) - data

        def jacobian(x: object) -> Tensor:
            point = torch.tensor(x, dtype=torch.complex128)
            moved = point + 1e-30j * torch.eye(len(point), dtype=torch.float64)
            return torch.stack([residuals(own).imag * 1e30 for own in moved], 1)

        result = least_squares(
            lambda x: residuals(torch.tensor(x)).numpy(),
            self.truth,
            lambda x: jacobian(x).numpy(),
            method="lm",
            **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
        )
        variance = 2 * result.cost / (len(data) - len(result.x))
        errors = torch.linalg.pinv(jacobian(result.x)).norm(dim=1) * variance**0.5
        return torch.tensor(result.x) * self.units, errors * self.units


@dataclass
class Run:
    """To agree is to be within a tenth of a standard deviation, with the error bars to 2%."""

    seed: int
    agrees: bool
    is_loud: bool

    @property
    def is_false(self) -> bool:
        return not (self.agrees or self.is_loud)


def agree(values: Tensor, deviations: Tensor, expected: Tensor, errors: Tensor) -> bool:
    is_near = ((values - expected) / errors).abs().max() < 0.1
    return bool(is_near and (deviations / errors - 1).abs().max() < 0.02)


def run(seed: int) -> Run:
    fit = Fit(seed)
    params = fit.parameters()
    # A parameter with no gradient has no error bars, so this one has a measurement of its own. Its
    # one observation is used up by its one value.
    spare = [torch.ones(1, dtype=torch.bfloat16, requires_grad=True)] if fit.has_spare else []

    def closure() -> Tensor | tuple[Tensor, ...]:
        loss = fit.loss(params)
        if not spare:
            return loss
        residual = fit.unit * (spare[0].to(fit.dtype) - 1)
        if isinstance(loss, tuple):
            return (*loss, residual)
        term = residual.square().sum()
        if fit.calls_backward:
            term.backward()
        return loss + term

    optimizer = torchqn.LevenbergMarquardt([*params, *spare], max_iter=500)
    expected, errors = fit.dense_solution()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            optimizer.step(closure)
            deviations = optimizer.covariance().diag().sqrt()[: len(errors)]
        except ValueError:
            return Run(seed, agrees=False, is_loud=True)
    values = torch.cat([own.detach().double() for own in params])
    agrees = agree(values, deviations, expected, errors)
    is_converged = optimizer.report.converged
    return Run(seed, agrees and is_converged, bool(caught) or not is_converged)
