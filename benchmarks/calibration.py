"""Calibrates three ODEs through torchdiffeq, beside SciPy's least_squares on the same function.

Each is solved by a fixed step ("rk4"), an adaptive one ("dopri5") and the adjoint method. The data
have noise, and both start at 0.9 of the truth with default options, in float64 on one thread. The
time is the least of the rounds, in seconds of the processor. The last columns compare the values,
in standard deviations, and the error bars. The neuron had no part in tuning.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

import measuring  # noqa: F401

# isort: split
import torchqn
from support import harness

SOLVERS = "rk4", "dopri5", "adjoint"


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


def by_us(residuals: Callable[[Tensor], Tensor], start: Tensor) -> tuple[Any, Any, int]:
    result = torchqn.minimize(residuals, start, "LevenbergMarquardt")
    return result.x.numpy(), result.standard_errors().numpy(), result.nfev


def compare(name: str, solver: str, rounds: int) -> tuple[object, ...]:
    problem = EQUATIONS[name].fit(solver)
    seconds, found = [np.inf, np.inf], {}
    for i, fit in rounds * [*enumerate((by_us, by_scipy))]:
        start = time.process_time()
        found[i] = fit(*problem)
        seconds[i] = min(seconds[i], time.process_time() - start)
    (ours, our_errors, our_calls), (peers, errors, calls) = found.values()
    times = f"{seconds[0]:.2f}", f"{seconds[1]:.2f}", f"{seconds[0] / seconds[1]:.2f}"
    distances = abs((ours - peers) / errors).max(), abs(our_errors / errors - 1).max()
    return name, solver, our_calls, calls, *times, *(f"{own:.0e}" for own in distances)


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--equations", nargs="+", choices=EQUATIONS, default=[*EQUATIONS])
    parser.add_argument("--rounds", type=harness.count, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    header = "equation", "solver", "our calls", "SciPy's", "our seconds", "SciPy's", "ratio"
    harness.print_table(
        (*header, "values", "error bars"),
        [compare(name, own, arguments.rounds) for name in arguments.equations for own in SOLVERS],
    )


if __name__ == "__main__":
    harness.run(main)
