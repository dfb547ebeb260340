"""Minibatch training with StochasticMLBFGS beside SGD with momentum and Adam.

Each gets three learning rates, with cosine decay. The last sixth of the training images picks the
best, and the test images score only that one. Debian's dataset-fashion-mnist has the data.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchqn
from support import harness
from support.data_files import DataError, read_idx_split

BATCH = 128

Split = tuple[Tensor, Tensor]
Method = Callable[..., torch.optim.Optimizer]

METHODS: dict[str, tuple[Method, tuple[float, ...]]] = {
    "StochasticMLBFGS": (torchqn.StochasticMLBFGS, (0.01, 0.03, 0.1)),
    "SGD": (partial(torch.optim.SGD, momentum=0.9), (0.01, 0.03, 0.1)),
    "Adam": (torch.optim.Adam, (0.001, 0.003, 0.01)),
}


def mlp(height: int, width: int, classes: int) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(height * width, 128), nn.ReLU(), nn.Linear(128, classes)
    )


def convolutional(height: int, width: int, classes: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * math.ceil(height / 4) * math.ceil(width / 4), classes),
    )


def load(folder: Path, device: torch.device | str) -> tuple[Split, Split, Split]:
    """The images for training, for choosing a rate, and for the test."""
    (images, labels), (test_images, test_labels) = (
        read_idx_split(folder, name) for name in ("train", "t10k")
    )
    if images.shape[1:] != test_images.shape[1:] or len(images) < 6:
        raise DataError(f"{folder}: needs six or more training images of the test images' size")
    deviation, centre = torch.std_mean(images.float())

    def prepare(own_images: Tensor, own_labels: Tensor) -> Split:
        return ((own_images[:, None] - centre) / deviation).to(device), own_labels.to(device)

    kept = len(labels) - len(labels) // 6
    return (
        prepare(images[:kept], labels[:kept]),
        prepare(images[kept:], labels[kept:]),
        prepare(test_images, test_labels),
    )


@torch.no_grad()
def accuracy(model: nn.Module, split: Split) -> float:
    images, labels = split
    guesses = torch.cat([model(batch).argmax(1) for batch in images.split(1000)])
    return (guesses == labels).float().mean().item()


def train(
    model: nn.Module, optimizer: torch.optim.Optimizer, data: Split, validation: Split, epochs: int
) -> list[float]:
    """The validation accuracy after each epoch."""
    images, labels = data
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
        optimizer, epochs * math.ceil(len(labels) / BATCH)
    )
    accuracies = []
    for _ in range(epochs):
        for batch in torch.randperm(len(labels), device=labels.device).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimizer.step()
            schedule.step()
        accuracies.append(accuracy(model, validation))
    return accuracies


def main() -> None:
    parser = harness.command_line(__doc__)
    debian = Path("/usr/share/datasets/fashion-mnist")
    parser.add_argument("folder", type=Path, nargs="?", default=debian, help="with the IDX files")
    parser.add_argument("--epochs", type=harness.count, default=5, help="for each run")
    parser.add_argument("--seed", type=int, default=0, help="of the weights and the batches")
    arguments = parser.parse_args()
    data, validation, test = load(arguments.folder, arguments.device)
    shape = *data[0].shape[2:], int(torch.cat([data[1], validation[1]]).max()) + 1

    rows = []
    with harness.figure(arguments.plots, "fashion_mnist", 2) as panels:
        for network, panel in zip((mlp, convolutional), panels, strict=True):
            for name, (method, rates) in METHODS.items():
                runs = []
                for rate in rates:
                    harness.progress(f"{network.__name__}, {name}, lr {rate}")
                    torch.manual_seed(arguments.seed)
                    model = network(*shape).to(arguments.device)
                    start = time.perf_counter()
                    course = train(
                        model, method(model.parameters(), rate), data, validation, arguments.epochs
                    )
                    runs.append((course, rate, model, time.perf_counter() - start))
                course, rate, model, seconds = max(runs, key=lambda run: run[0][-1])
                rows.append(
                    (network.__name__, name, rate, f"{accuracy(model, test):.2%}", f"{seconds:.1f}")
                )
                panel.plot(range(1, len(course) + 1), course, "o-", label=f"{name}, lr {rate}")
            panel.set(xlabel="epochs", ylabel="validation accuracy", title=network.__name__)
        harness.print_table(("network", "optimizer", "lr", "test accuracy", "seconds"), rows)


if __name__ == "__main__":
    harness.run(main)
