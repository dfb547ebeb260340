"""Curve fits from starts that can saturate the model, with priors that all have one form.

A claim of success is false if it is not at a minimum that the data determine. That is judged in
float64 by a dense Jacobian: a plateau shows as a value whose standard deviation is enormous.
"""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torchqn
from random_fits import Run

# From rows of parameters and the times to the model's values, with the true parameters.
CURVES: dict[str, tuple[Callable[..., Tensor], tuple[float, ...]]] = {
    "logistic": (lambda a, b, c, t: a * (b + c * t).sigmoid(), (1.1, -12, 1.2)),
    "step": (lambda a, b, c, t: a * (b * (t - c)).tanh(), (2, 0.4, 9)),
    "shifted": (lambda a, b, c, t: a * (b * (t - c)).sigmoid(), (2, 1.5, 4)),
    "peak": (lambda a, b, c, t: a * (-(((t - b) / c) ** 2)).exp(), (3, 11, 2.5)),
    "rise": (lambda a, b, c, t: a * (1 - (-b * t).exp()) + c, (2, 0.2, 0.5)),
    "Gompertz": (lambda a, b, c, t: a * (-b * (-c * t).exp()).exp(), (2, 6, 0.3)),
}


class Fit:
    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.curve, truth = CURVES[random.choice([*CURVES])]
        self.truth = torch.tensor(truth, dtype=torch.float64)
        self.times = torch.linspace(0, 20, int(random.integers(15, 60)), dtype=torch.float64)
        noise = 10 ** random.uniform(-2, -1) * torch.tensor(random.normal(size=len(self.times)))
        self.data = self.curve(*self.truth, self.times) + noise
        decades = random.choice([0, 0.5, 1.5, 2.5])
        self.start = torch.tensor(10 ** (decades * random.uniform(-1, 1, 3)))
        self.with_priors = [i for i in range(3) if random.random() < 0.25]

    def terms(self, p: Tensor) -> list[Tensor]:
        misfit = self.curve(*p[..., None].unbind(-2), self.times) - self.data
        return [misfit, *(0.1 * (p[..., i, None] - self.truth[i]) for i in self.with_priors)]

    def loss(self, p: Tensor) -> Tensor:
        first, *others = (own.square().sum(-1) for own in self.terms(p))
        return sum(others, first)

    def is_determined_minimum(self, p: Tensor) -> bool:
        residuals = torch.cat(self.terms(p))
        jacobian = torch.func.jacrev(lambda own: torch.cat(self.terms(own)))(p)
        gradient, hessian = torch.func.grad(self.loss)(p), torch.func.hessian(self.loss)(p)
        weakest = torch.linalg.svdvals(jacobian * p.abs().clamp_min(1))[-1]
        if weakest < 1e-4 * residuals.norm():
            return False
        return bool((gradient @ torch.linalg.solve(hessian, gradient)).abs() < 1e-5 * self.loss(p))


def run(seed: int, in_batch: bool = False) -> Run:
    """It agrees if it is at the least loss. A determined local minimum is no false claim."""
    fit = Fit(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if in_batch:
            rows = torchqn.minimize_batch(fit.loss, fit.start[None], method="LevenbergMarquardt")
            x, success = rows.x[0], bool(rows.success[0])
        else:
            result = torchqn.minimize(fit.loss, fit.start, "LevenbergMarquardt")
            x, success = result.x, result.success
    is_best = bool(fit.loss(x) <= fit.loss(fit.truth))
    return Run(seed, success and is_best, not success or fit.is_determined_minimum(x))
