"""Many fits of a Gaussian peak with an offset, by minimize_batch and by the usual two ways.

Each fit has 4 bounded parameters and 40 noisy points, in float64, and all start from the same
guess. The peers are a loop over SciPy's L-BFGS-B, and one L-BFGS-B of ours on the sum of the
losses. All use the same torch function and their default tolerances.
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import measuring

# isort: split
import torchqn
from support import harness

# Height, centre, width and offset.
LOWER = (0.0, -5.0, 0.1, -2.0)
UPPER = (10.0, 5.0, 5.0, 2.0)
START = (1.0, 0.0, 1.0, 0.0)
NOISE = 0.1
SAME_LOSS = 1e-5

# The losses, whether each has converged, and the mean number of evaluations.
Fits = tuple[Tensor, Tensor, float]


def peak(x: Tensor, times: Tensor) -> Tensor:
    height, centre, width, offset = x.unsqueeze(-1).unbind(-2)
    return height * torch.exp(-0.5 * ((times - centre) / width).square()) + offset


def loss(x: Tensor, data: Tensor, times: Tensor) -> Tensor:
    return (peak(x, times) - data).square().sum(-1)


class Peaks:
    def __init__(self, count: int, seed: int = 0, device: torch.device | str = "cpu") -> None:
        tensor = partial(torch.tensor, dtype=torch.float64, device=device)
        random = np.random.default_rng(seed)
        truth = tensor(random.uniform((1, -2, 0.5, -0.5), (5, 2, 1.5, 0.5), (count, 4)))
        self.times = tensor(np.linspace(-5, 5, 40))
        self.data = peak(truth, self.times) + tensor(random.normal(0, NOISE, (count, 40)))
        self.start = tensor(START).expand(count, 4)
        self.bounds = tensor(LOWER), tensor(UPPER)

    def as_batch(self) -> Fits:
        result = torchqn.minimize_batch(
            loss, self.start, (self.data,), args=(self.times,), bounds=self.bounds
        )
        return result.fun, result.success, result.nfev.double().mean().item()

    def as_sum(self) -> Fits:
        result = torchqn.minimize(
            lambda x: loss(x, self.data, self.times).sum(),
            self.start,
            bounds=self.bounds,
            history_size=10,
            max_iter=1000,
        )
        losses = loss(result.x, self.data, self.times)
        return losses, torch.full_like(losses, result.success, dtype=torch.bool), result.nfev

    def one_by_one(self) -> Fits:
        times = self.times.cpu()

        def with_gradient(values: np.ndarray, data: Tensor) -> tuple[float, np.ndarray]:
            x = torch.from_numpy(values).requires_grad_()
            value = loss(x, data, times)
            return value.item(), torch.autograd.grad(value, x)[0].numpy()

        box = scipy.optimize.Bounds(LOWER, UPPER)
        results = [
            scipy.optimize.minimize(with_gradient, START, (own,), "L-BFGS-B", jac=True, bounds=box)
            for own in self.data.cpu()
        ]
        return (
            torch.tensor([own.fun for own in results], dtype=torch.float64),
            torch.tensor([bool(own.success) for own in results]),
            sum(own.nfev for own in results) / len(results),
        )


def timed(solve: Callable[[], Fits], rounds: int) -> tuple[float, Fits]:
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        losses, success, evaluations = solve()
        fits = losses.cpu(), success.cpu(), evaluations
        seconds.append(time.perf_counter() - start)
    return median(seconds), fits


def compare(peaks: Peaks, rounds: int) -> None:
    runs = {
        "minimize_batch": timed(peaks.as_batch, rounds),
        "the sum of the losses": timed(peaks.as_sum, 1),
    }
    harness.progress("SciPy's loop")
    # One thread is its fastest: two would only wait for each other, and for those of its BLAS.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    slowest, (reference, _, _) = runs["a loop over SciPy"] = timed(peaks.one_by_one, 1)
    torch.set_num_threads(threads)
    harness.print_table(
        ("", "seconds", "SciPy's time over it", "evaluations", "converged", "as low as SciPy's"),
        (
            (
                name,
                seconds,
                slowest / seconds,
                float(evaluations),
                f"{success.double().mean():.2%}",
                f"{(losses <= reference * (1 + SAME_LOSS)).double().mean():.2%}",
            )
            for name, (seconds, (losses, success, evaluations)) in runs.items()
        ),
    )


def scale(counts: list[int], rounds: int, device: torch.device) -> None:
    rows = []
    for count in counts:
        peaks = Peaks(count, device=device)
        with measuring.peak_memory(device) as memory:
            peaks.as_batch()
        seconds, _ = timed(peaks.as_batch, rounds)
        rows.append((count, seconds, 1e6 * seconds / count, memory.bytes / count / 1000))
    harness.print_table(("problems", "seconds", "us for each", "kB for each, with fun's"), rows)


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--problems", type=harness.count, default=5000, help="fits to compare")
    parser.add_argument("--rounds", type=harness.count, default=7, help="timings of a batch")
    arguments = parser.parse_args()
    compare(Peaks(arguments.problems, device=arguments.device), arguments.rounds)
    print()
    scale(
        [arguments.problems * factor for factor in (1, 3, 10)], arguments.rounds, arguments.device
    )


if __name__ == "__main__":
    harness.run(main)
