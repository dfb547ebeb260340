"""StochasticGaussNewton beside Adam and SOAP, by the error on unseen points in equal time.

All run on one thread, with a rate that falls linearly to zero. Ours has its default options, and
each peer the best of four rates. Errors are the median over the seeds, with the worst in brackets.
SOAP, from pytorch-optimizer, runs if that is installed. With --sizes it shows instead how the time
and memory of a step grow with the network.
"""

import importlib.util
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import torch

import measuring

# isort: split
import torchqn
from support import data_files, harness, streams
from support.networks import Problem

Make = Callable[[list[torch.Tensor]], torch.optim.Optimizer]


def problems(ijcnn: Path | None) -> dict[str, tuple[Callable[[int], Problem], float]]:
    """Each with its seconds. The last two had no part in choosing the defaults."""
    return {
        "stream": (streams.stream, 8),
        "noisy_stream": (partial(streams.stream, noise=0.1), 8),
        "poisson_5d": (streams.poisson_5d, 16),
        **({"ijcnn1": (partial(streams.ijcnn, path=ijcnn), 4)} if ijcnn else {}),
        "diabetes": (streams.diabetes, 2),
        "image": (streams.image, 4),
        "relu_stream": (partial(streams.stream, activation=torch.nn.ReLU), 4),
        "heat_2d": (streams.heat_2d, 4),
    }


def peers() -> dict[str, list[Make]]:
    kinds: dict[str, Callable[..., torch.optim.Optimizer]] = {"Adam": torch.optim.Adam}
    if importlib.util.find_spec("pytorch_optimizer"):
        from pytorch_optimizer import SOAP

        kinds["SOAP"] = partial(SOAP, weight_decay=0)
    rates = (1e-3, 3e-3, 1e-2, 3e-2)
    return {name: [partial(kind, lr=rate) for rate in rates] for name, kind in kinds.items()}


def take_step(optimizer: torch.optim.Optimizer, problem: Problem) -> None:
    if isinstance(optimizer, torchqn.Optimizer):
        optimizer.step(problem.loss)
    else:
        optimizer.zero_grad()
        problem.loss().backward()
        optimizer.step()


def error_after(make: Make, problem: Problem, seconds: float) -> float:
    optimizer = make(problem.params)
    (group,) = optimizer.param_groups
    rate, end = group["lr"], time.perf_counter() + seconds
    while (left := end - time.perf_counter()) > 0:
        group["lr"] = rate * left / seconds
        take_step(optimizer, problem)
    error = problem.error()
    return math.inf if math.isnan(error) else error


def compare(make_problem: Callable[[int], Problem], seconds: float, seeds: range) -> list[object]:
    def errors(make: Make) -> list[float]:
        return [error_after(make, make_problem(seed), seconds) for seed in seeds]

    ours = errors(torchqn.StochasticGaussNewton)
    theirs = [min(map(errors, makes), key=median) for makes in peers().values()]
    cells = [harness.median_and_worst(own, ".2e") for own in (ours, *theirs)]
    return [f"{seconds:g}", *cells, *(f"{median(own) / median(ours):.3g}" for own in theirs)]


def cost_of_a_step(make: Make, problem: Problem) -> tuple[float, float]:
    """In milliseconds and megabytes."""
    with measuring.peak_memory() as peak:
        optimizer = make(problem.params)
        times = []
        for _ in range(20):
            start = time.perf_counter()
            take_step(optimizer, problem)
            times.append(time.perf_counter() - start)
    return 1e3 * median(times), peak.bytes / 1e6


def show_growth(widths: list[int]) -> None:
    rows = []
    makes: tuple[Make, ...] = torchqn.StochasticGaussNewton, torch.optim.Adam
    for width in widths[:1] + widths:  # The first run pays for what torch loads late.
        size = sum(param.numel() for param in streams.stream(0, width=width).params)
        ours, adams = (cost_of_a_step(make, streams.stream(0, width=width)) for make in makes)
        rows.append((size, *ours, *adams, ours[0] / adams[0]))
    header = "parameters", "ms", "MB", "Adam's ms", "Adam's MB", "time over Adam's"
    harness.print_table(header, rows[1:])


def main() -> None:
    known = problems(data_files.default_path("libsvm", "ijcnn1.tr"))
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--problems", nargs="+", choices=known, default=list(known))
    parser.add_argument("--seeds", type=harness.count, default=3, help="starts for each problem")
    parser.add_argument("--seconds", type=float, help="for each run, if not the usual")
    parser.add_argument("--sizes", type=harness.count, nargs="+", help="widths of the two layers")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.sizes:
        show_growth(arguments.sizes)
        return
    rows = []
    for name in arguments.problems:
        harness.progress(name)
        make, seconds = known[name]
        rows.append((name, *compare(make, arguments.seconds or seconds, range(arguments.seeds))))
    lower = [f"below {name}'s by" for name in peers()]
    harness.print_table(("problem", "seconds", "ours", *peers(), *lower), rows)


if __name__ == "__main__":
    harness.run(main)
