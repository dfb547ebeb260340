"""Many small fits by minimize_batch, with default options. It prints up to four tables.

"methods" compares its two methods on each model. On a sample of the fits it counts the losses that
are as low as those of SciPy's least_squares, and takes the largest departure from SciPy's error
bars among those that are off their bounds. "Ours" is the share of the time that is left when the
same calls of the function, each with a backward pass, are timed alone.

"optimistix" needs that package. It has no bounds, so neither side gets any. Its time leaves out the
compilation, and the whole process is held to one core, since XLA has no setting for its threads.

"loops" has the usual ways without a batch, and "scale" the time and memory of ever more fits.
"""

import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

import measuring

# isort: split
import torchqn
from batch_models import MODELS, SAME_LOSS, SAMPLE, Fits, beside_scipy, one_by_one
from measuring import timed
from support import harness


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    yield
    torch.set_num_threads(before)


def seconds_of_the_function(fits: Fits, rounds: int) -> float:
    """Of the calls that LevenbergMarquardt makes, each with an ordinary backward pass."""
    calls = []

    def recorded(x: Tensor, data: Tensor) -> Tensor:
        calls.append((x.detach(), data))
        return fits.loss(x, data)

    def replay() -> None:
        for point, data in calls:
            x = point.detach().requires_grad_()
            torch.autograd.grad(fits.loss(x, data).sum(), x)

    torchqn.minimize_batch(
        recorded, fits.start, (fits.data,), bounds=fits.bounds, method="LevenbergMarquardt"
    )
    return timed(replay, rounds)[0]


def methods(count: int, rounds: int, device: torch.device) -> None:
    def row(name: str) -> tuple[object, ...]:
        harness.progress(name)
        fits = Fits(name, count, device=device)
        slow, by_lbfgs = timed(lambda: fits.solve("LBFGS"), min(rounds, 3))
        seconds, result = timed(fits.solve, rounds)
        ours = 1 - seconds_of_the_function(fits, rounds) / seconds
        with threads(2):
            of_two, _ = timed(fits.solve, rounds)
        as_low, departure = beside_scipy(fits, result)
        return (
            name,
            f"{count / seconds:,.0f}",
            f"{slow / seconds:.1f}",
            f"{result.nfev.double().mean():.1f} and {by_lbfgs.nfev.double().mean():.0f}",
            f"{result.success.double().mean():.2%}",
            f"{as_low} of {min(count, SAMPLE)}",
            f"{departure:.2%}",
            f"{ours:.0%}",
            f"{seconds / of_two:.1f}",
        )

    harness.print_table(
        (
            "model",
            "fits a second",
            "LBFGS's time over it",
            "evaluations, and LBFGS's",
            "converged",
            "as low as SciPy's",
            "error bars off by",
            "ours",
            "gain of two threads",
        ),
        [row(name) for name in MODELS],
    )


def solver_of_optimistix(fits: Fits) -> Callable[[], np.ndarray]:
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", fits.model.dtype == torch.float64)
    points, data, starts = (
        jax.numpy.asarray(own.cpu().numpy()) for own in (fits.points, fits.data, fits.start)
    )
    # These are loose, in its favour. The table shows how many of its losses are still as low.
    tolerance = 1e-3 if fits.model.dtype == torch.float32 else 1e-4

    def solve(start: Any, own: Any) -> Any:
        return optimistix.least_squares(
            lambda x, _: fits.model.curve(jax.numpy, x, points) - own,
            optimistix.LevenbergMarquardt(tolerance, tolerance),
            start,
            throw=False,
        ).value

    compiled = jax.jit(jax.vmap(solve)).lower(starts, data).compile()
    return lambda: np.array(compiled(starts, data))


def optimistix(count: int, rounds: int, _: torch.device) -> None:
    if importlib.util.find_spec("optimistix") is None:
        print("For a comparison with Optimistix, run: pip install optimistix")
        return

    def row(name: str) -> tuple[object, ...]:
        harness.progress(f"{name} by Optimistix")
        fits = Fits(name, count)
        seconds, result = timed(lambda: fits.solve(bounds=None), rounds)
        theirs, values = timed(solver_of_optimistix(fits), 1)
        ratios = fits.loss(torch.from_numpy(values), fits.data) / result.fun
        shares = ((own <= 1 + SAME_LOSS * 10).double().mean() for own in (1 / ratios, ratios))
        return name, seconds, theirs, f"{theirs / seconds:.1f}", *(f"{own:.2%}" for own in shares)

    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    rows = [row(name) for name in ("spot", "recovery", "resonance")]
    os.sched_setaffinity(0, cores)
    harness.print_table(
        ("model", "seconds", "Optimistix's", "over ours", "ours as low", "theirs as low"), rows
    )


def loops(count: int, rounds: int, _: torch.device) -> None:
    fits = Fits("peak", max(1, count // 10))

    def as_sum() -> Tensor:
        options = {"bounds": fits.bounds, "history_size": 10, "max_iter": 1000}
        result = torchqn.minimize(lambda x: fits.loss(x, fits.data).sum(), fits.start, **options)
        return fits.loss(result.x, fits.data)

    harness.progress("SciPy's loop")
    runs = {
        "LevenbergMarquardt": timed(lambda: fits.solve().fun, rounds),
        "LBFGS": timed(lambda: fits.solve("LBFGS").fun, rounds),
        "one minimize of the summed losses": timed(as_sum, 1),
        "a loop over SciPy": timed(lambda: one_by_one(fits), 1),
    }
    slowest, reference = runs["a loop over SciPy"]
    harness.print_table(
        (f"{len(reference)} peaks", "seconds", "SciPy's time over it", "as low as SciPy's"),
        (
            (
                name,
                seconds,
                slowest / seconds,
                f"{(losses <= reference * (1 + SAME_LOSS)).double().mean():.2%}",
            )
            for name, (seconds, losses) in runs.items()
        ),
    )


def scale(count: int, rounds: int, device: torch.device) -> None:
    def row(size: int) -> tuple[object, ...]:
        fits = Fits("spot", size, device=device)
        with measuring.peak_memory(device) as memory:
            fits.solve()
        seconds, result = timed(fits.solve, min(rounds, 3))
        errors, _ = timed(result.covariance, 1)
        return size, seconds, 1e6 * seconds / size, 1e6 * errors / size, memory.bytes / 1e6

    harness.print_table(
        ("spots", "seconds", "us for each", "us for its covariance", "peak MB"),
        [row(count * factor) for factor in (5, 15, 50)],
    )


def main() -> None:
    tables = {own.__name__: own for own in (methods, optimistix, loops, scale)}
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--tables", nargs="+", choices=tables, default=[*tables])
    parser.add_argument("--problems", type=harness.count, default=20_000, help="fits to compare")
    parser.add_argument("--rounds", type=harness.count, default=7, help="timings of a batch")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "torchqn.minimize_batch")
    for name in arguments.tables:
        with threads(1):
            tables[name](arguments.problems, arguments.rounds, arguments.device)
        print()


if __name__ == "__main__":
    harness.run(main)
