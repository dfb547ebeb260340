"""A deep classifier of scikit-learn's digits."""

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
