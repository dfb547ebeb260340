"""A small network on scikit-learn's digits, by LevenbergMarquardt and LBFGS in equal time.

The loss is the cross-entropy with a weight decay of 1e-4, on one thread. The accuracy is on a
quarter of the digits, which the loss does not use. The worst seed is in brackets.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch.nn.functional import cross_entropy

import measuring  # noqa: F401

# isort: split
import torchqn
from support import harness, networks


def train(method: Callable[..., Any], seed: int, seconds: float) -> tuple[float, float]:
    """Returns the loss and the accuracy."""
    from sklearn.datasets import load_digits

    torch.manual_seed(seed)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, (unseen, seen) = images / 16, torch.randperm(len(labels)).tensor_split([450])
    model = networks.perceptron((64, 32, 10)).double()
    optimizer = method(model.parameters(), max_iter=10**9, weight_decay=1e-4)
    harness.trace_errors(
        optimizer, lambda: cross_entropy(model(images[seen]), labels[seen]), float, seconds
    )
    accuracy = (model(images[unseen]).argmax(1) == labels[unseen]).double().mean()
    return optimizer.report.loss, accuracy.item()


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--seconds", type=float, default=10, help="for each run")
    parser.add_argument("--seeds", type=harness.count, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rows = []
    for method in (torchqn.LevenbergMarquardt, torchqn.LBFGS):
        runs = (train(method, seed, arguments.seconds) for seed in range(arguments.seeds))
        losses, accuracies = zip(*runs, strict=True)
        cells = (
            harness.median_and_worst(losses, ".4f"),
            harness.median_and_worst(accuracies, ".1%", min),
        )
        rows.append((method.__name__, *cells))
    harness.print_table(("optimizer", "loss", "accuracy"), rows)


if __name__ == "__main__":
    harness.run(main)
