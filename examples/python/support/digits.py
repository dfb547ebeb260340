"""Classifiers of scikit-learn's digits. The error is the share of wrong held-out labels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from support import networks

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


def deep(seed: int, device: networks.Device = "cpu") -> networks.Problem:
    own = Digits.create(device, seed)
    return networks.Problem([*own.model.parameters()], own.loss, lambda: 1 - own.accuracy())


def shallow(seed: int) -> networks.Problem:
    """One hidden layer in float64, with no penalty. The seed also picks the held-out quarter."""
    from sklearn.datasets import load_digits

    torch.manual_seed(seed)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, (unseen, seen) = images / 16, torch.randperm(len(labels)).tensor_split([450])
    model = networks.perceptron((64, 32, 10)).double()
    return networks.Problem(
        [*model.parameters()],
        lambda: torch.nn.functional.cross_entropy(model(images[seen]), labels[seen]),
        lambda: (model(images[unseen]).argmax(1) != labels[unseen]).double().mean().item(),
    )
