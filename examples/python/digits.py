"""Trains a deep classifier on scikit-learn's digits with torchqn.LBFGS and torch.optim.LBFGS."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

import torchqn
from support import harness, networks

WIDTHS = (64, 64, 64, 64, 64, 10)


@dataclass
class Digits:
    """A network with four hidden layers, and 1,797 images of 8 by 8, a quarter held out."""

    model: torch.nn.Module
    train: tuple[Tensor, Tensor]
    test: tuple[Tensor, Tensor]

    @staticmethod
    def create(device: torch.device | str = "cpu", seed: int = 0) -> "Digits":
        data = [own.to(device) for own in networks.digit_images()]
        torch.manual_seed(seed)
        model = networks.perceptron(WIDTHS, glorot=True).to(device)
        return Digits(model, (data[0], data[1]), (data[2], data[3]))

    def loss(self) -> Tensor:
        return networks.penalised_cross_entropy(self.model, *self.train)

    @torch.no_grad()
    def accuracy(self) -> float:
        images, labels = self.test
        return (self.model(images).argmax(1) == labels).float().mean().item()


def show_progress(name: str, trace: harness.Trace) -> None:
    if len(trace.losses) % 50 == 0:
        harness.progress(f"{name}: evaluation {len(trace.losses)}, loss {trace.losses[-1]:.5f}")


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--iterations", type=harness.count, default=300, help="for each optimizer")
    arguments = parser.parse_args()

    # The first evaluations pay for loading kernels, which is neither optimizer's doing.
    warm_up = Digits.create(arguments.device)
    harness.trace_evaluations(torch.optim.SGD(warm_up.model.parameters()), warm_up.loss, steps=20)

    rows = []
    for name, kind in (("torchqn.LBFGS", torchqn.LBFGS), ("torch.optim.LBFGS", torch.optim.LBFGS)):
        digits = Digits.create(arguments.device)
        optimizer = kind(
            digits.model.parameters(), max_iter=arguments.iterations, line_search_fn="strong_wolfe"
        )
        trace = harness.trace_evaluations(
            optimizer, digits.loss, watch=partial(show_progress, name)
        )
        results = digits.loss().item(), f"{digits.accuracy():.1%}", len(trace.losses)
        rows.append((name, *results, f"{trace.seconds[-1]:.2f}"))
    harness.print_table(("optimizer", "loss", "test accuracy", "evaluations", "seconds"), rows)


if __name__ == "__main__":
    harness.run(main)
