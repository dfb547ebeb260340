"""Calibrates three ODEs through torchdiffeq, beside SciPy's least_squares on the same function.

Each is solved by a fixed step ("rk4"), an adaptive one ("dopri5") and the adjoint method. The data
have noise, and both start at 0.9 of the truth with default options, in float64 on one thread. The
time is the least of the rounds, in seconds of the processor. The last columns compare the values,
in standard deviations, and the error bars. The neuron had no part in tuning.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import measuring  # noqa: F401

# isort: split
import torchqn
from ode_fits import EQUATIONS, by_scipy
from support import harness

SOLVERS = "rk4", "dopri5", "adjoint"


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
