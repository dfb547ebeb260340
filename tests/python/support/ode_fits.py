"""Three ODEs to calibrate through torchdiffeq, and SciPy's fit of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor


@dataclass
class Equation:
    rates: Callable[[Tensor, Tensor], list[Tensor]]
    truth: tuple[float, ...]
    initial: tuple[float, ...]
    end: float
    noise: float

    def solve(self, p: Tensor, solver: str, count: int) -> Tensor:
        from torchdiffeq import odeint, odeint_adjoint

        def rates(_: Tensor, y: Tensor) -> Tensor:
            return torch.stack(self.rates(p, y))

        times = torch.linspace(0, self.end, count, dtype=p.dtype)
        arguments = rates, p.new_tensor(self.initial), times
        if solver == "adjoint":
            return odeint_adjoint(*arguments, adjoint_params=(p,))  # type: ignore[no-any-return]
        return odeint(*arguments, method=solver)  # type: ignore[no-any-return]

    def fit(self, solver: str, count: int = 100) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The residuals and the start."""
        truth = torch.tensor(self.truth, dtype=torch.float64)
        exact = self.solve(truth, "dopri5", count)
        data = exact + self.noise * torch.tensor(np.random.default_rng(0).normal(size=exact.shape))
        return lambda p: self.solve(p, solver, count) - data, 0.9 * truth


EQUATIONS = {
    "predators": Equation(
        lambda p, y: [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])],
        (1.5, 1, 3, 1),
        (1, 1),
        10,
        0.1,
    ),
    "epidemic": Equation(
        lambda p, y: [
            -p[0] * y[0] * y[2],
            p[0] * y[0] * y[2] - p[1] * y[1],
            p[1] * y[1] - p[2] * y[2],
        ],
        (0.6, 0.25, 0.12),
        (0.99, 0, 0.01),
        80,
        0.01,
    ),
    # FitzHugh (1961) and Nagumo, Arimoto and Yoshizawa (1962).
    "neuron": Equation(
        lambda p, y: [p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), (p[0] - y[0] - p[1] * y[1]) / p[2]],
        (0.2, 0.2, 3),
        (-1, 1),
        15,
        0.1,
    ),
}


def by_scipy(residuals: Callable[[Tensor], Tensor], start: Tensor) -> tuple[Any, Any, int]:
    """The values, their standard deviations, and the evaluations."""
    result = least_squares(lambda x: residuals(torch.tensor(x)).flatten().numpy(), start.numpy())
    variance = 2 * result.cost / (len(result.fun) - len(start))
    errors = np.sqrt(variance * np.diag(np.linalg.inv(result.jac.T @ result.jac)))
    return result.x, errors, result.nfev + len(start) * result.njev
