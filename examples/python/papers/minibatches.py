"""StochasticMLBFGS beside SGD with momentum and Adam, on minibatches of scikit-learn's digits.

All get the same steps, cosine decay and search for a learning rate: on a seed that is not reported,
the rate goes up or down by factors of 2 for as long as the final training loss falls.
"""

import math
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from statistics import median

import torch
from torch import Tensor, nn

import torchqn
from support import harness, networks

Method = Callable[..., torch.optim.Optimizer]
Loss = Callable[[nn.Module, Tensor, Tensor], Tensor]

PUBLISHED = partial(torchqn.StochasticMLBFGS, beta=0.999, min_curvature=0.01)

# With the rate at which each search starts.
METHODS: dict[str, tuple[Method, float]] = {
    "SGD": (partial(torch.optim.SGD, momentum=0.9), 0.1),
    "Adam": (torch.optim.Adam, 0.005),
    "StochasticMLBFGS": (torchqn.StochasticMLBFGS, 0.1),
    "published settings": (PUBLISHED, 0.1),
    "those, unscaled": (partial(PUBLISHED, initial_scaling=False), 0.1),
}
PROBLEMS: dict[str, tuple[tuple[int, ...], Loss]] = {
    "classifier": ((64, 64, 64, 64, 64, 10), networks.penalised_cross_entropy),
    "autoencoder": (
        (64, 64, 32, 8, 32, 64, 64),
        lambda model, images, _: nn.functional.mse_loss(model(images), images),
    ),
}


def train(
    problem: str,
    method: Method,
    rate: float,
    batch: int,
    steps: int,
    seed: int,
    device: networks.Device = "cpu",
) -> tuple[float, float, float]:
    """The final loss on all training images and on the held-out ones, and the seconds."""
    widths, loss = PROBLEMS[problem]
    images, labels, *held = (own.to(device) for own in networks.digit_images())
    torch.manual_seed(seed)
    model = networks.perceptron(widths).to(device)
    optimizer = method(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    start = time.perf_counter()
    for _ in range(steps):
        chosen = torch.randperm(len(labels), device=device)[:batch]
        optimizer.zero_grad()
        value = loss(model, images[chosen], labels[chosen])
        if not value < 1e6:
            return math.inf, math.inf, math.nan
        value.backward()
        optimizer.step()
        schedule.step()
    seconds = time.perf_counter() - start
    return loss(model, images, labels).item(), loss(model, *held).item(), seconds


def best_rate(final_loss: Callable[[float], float], rate: float) -> float:
    final_loss = cache(final_loss)
    for factor in (0.5, 2):
        for _ in range(10):
            if final_loss(rate * factor) >= final_loss(rate) and (
                factor > 1 or final_loss(rate) < math.inf
            ):
                break
            rate *= factor
    return rate


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--steps", type=harness.count, default=2000, help="for each run")
    parser.add_argument("--seeds", type=harness.count, default=5, help="for the best rate")
    parser.add_argument("--batches", type=harness.count, nargs="+", default=[32, 512], help="sizes")
    parser.add_argument(
        "--problems", choices=PROBLEMS, nargs="+", default=list(PROBLEMS), help="to train"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "torchqn.*stopped with status")

    rows = []
    for problem in arguments.problems:
        for batch in arguments.batches:
            for name, (method, first_rate) in METHODS.items():
                harness.progress(f"{problem}, batches of {batch}, {name}")
                run = partial(
                    train,
                    problem,
                    method,
                    batch=batch,
                    steps=arguments.steps,
                    device=arguments.device,
                )
                rate = best_rate(lambda own, run=run: run(own, seed=arguments.seeds)[0], first_rate)
                losses, held, seconds = zip(
                    *(run(rate, seed=seed) for seed in range(arguments.seeds)), strict=True
                )
                rows.append(
                    (
                        problem,
                        batch,
                        name,
                        rate,
                        harness.median_and_worst(losses, ".4f"),
                        harness.median_and_worst(held, ".4f"),
                        f"{median(seconds):.1f}",
                    )
                )
    harness.print_table(
        ("problem", "batch", "optimizer", "lr", "loss (worst)", "held out (worst)", "seconds"), rows
    )


if __name__ == "__main__":
    harness.run(main)
