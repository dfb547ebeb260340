"""The gradient through a batch of small fits, beside Optimistix under jit.

Each fit is a decay with three parameters on 25 points, in float64. The outer loss is the sum of
the squares of all fitted values, and its gradient is by the data and by a weight for each point.
Both libraries use Levenberg-Marquardt. Each time is the least of some runs, and leaves out
compilation. JAX takes all the cores that it sees, so pin the process to one to compare.
"""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import measuring  # noqa: F401

# isort: split
import torchqn
from support import harness

TIMES = torch.linspace(0, 4, 25, dtype=torch.float64)
START = [2.0, 1.0, 0.0]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def by_torchqn(data: Tensor) -> tuple[float, float, Any]:
    """The seconds of the fits and of all the work, and the gradient by the weights."""
    data, weights = data.clone().requires_grad_(), torch.ones_like(TIMES, requires_grad=True)

    def residuals(x: Tensor, y: Tensor) -> Tensor:
        return weights * (x[:, :1] * (-x[:, 1:2] * TIMES).exp() + x[:, 2:] - y)

    starts = data.new_tensor(START).expand(len(data), 3)
    forward, fits = timed(
        lambda: torchqn.minimize_batch(
            residuals, starts, (data,), method="LevenbergMarquardt", differentiable=True
        )
    )
    backward, (_, slopes) = timed(
        lambda: torch.autograd.grad(fits.x.square().sum(), [data, weights])
    )
    return forward, forward + backward, slopes.numpy()


def optimistix_runner() -> Callable[[Tensor], tuple[float, float, Any]]:
    import jax
    import optimistix
    from jax import numpy as jnp

    jax.config.update("jax_enable_x64", True)
    times, solver = TIMES.numpy(), optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)

    def outer(data: Any, weights: Any) -> Any:
        def residuals(x: Any, y: Any) -> Any:
            return weights * (x[0] * jnp.exp(-x[1] * times) + x[2] - y)

        def fit(y: Any) -> Any:
            return optimistix.least_squares(
                residuals, solver, jnp.array(START), y, throw=False
            ).value

        return jnp.square(jax.vmap(fit)(data)).sum()

    value, gradient = jax.jit(outer), jax.jit(jax.grad(outer, (0, 1)))

    def run(data: Tensor) -> tuple[float, float, Any]:
        inputs = jnp.array(data.numpy()), jnp.ones(len(times))
        forward, _ = timed(lambda: jax.block_until_ready(value(*inputs)))
        both, (_, slopes) = timed(lambda: jax.block_until_ready(gradient(*inputs)))
        return forward, both, np.asarray(slopes)

    return run


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--fits", type=harness.count, default=20_000, help="in the batch")
    count = parser.parse_args().fits
    torch.set_num_threads(1)
    torch.manual_seed(0)
    truth = torch.tensor([2, 0.8, 0.2]) + torch.rand(count, 3, dtype=torch.float64) / 2
    data = truth[:, :1] * (-truth[:, 1:2] * TIMES).exp() + truth[:, 2:]
    data += 0.05 * torch.randn_like(data)
    runners = {"torchqn": by_torchqn}
    if importlib.util.find_spec("optimistix") is not None:
        runners["Optimistix"] = optimistix_runner()
    rows, ours = [], by_torchqn(data)[2]
    for name, run in runners.items():
        forward, both, slopes = zip(*(run(data) for _ in range(4)), strict=True)
        difference = abs(slopes[0] - ours).max() / abs(ours).max()
        rows.append((name, min(forward), min(both), f"{difference:.0e}"))
    harness.print_table(("library", "seconds to fit", "with the gradient", "difference"), rows)


if __name__ == "__main__":
    harness.run(main)
