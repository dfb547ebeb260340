"""Trains a feed-forward network on minibatches from a DataLoader, with StochasticGaussNewton."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchqn
from support import harness
from support.streams import wave_and_bump


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--epochs", type=harness.count, default=5, help="passes over the data")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    inputs, unseen = (2 * torch.rand(2, 20_000, 4) - 1).to(arguments.device)
    loader = DataLoader(TensorDataset(inputs, wave_and_bump(inputs)), batch_size=256, shuffle=True)
    model = nn.Sequential(
        nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    ).to(arguments.device)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return nn.functional.mse_loss(model(x), y)

    optimizer = torchqn.StochasticGaussNewton(model.parameters())
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, arguments.epochs * len(loader))
    for epoch in range(arguments.epochs):
        for x, y in loader:
            optimizer.step(partial(loss, x, y))
            schedule.step()
        error = loss(unseen, wave_and_bump(unseen)).sqrt()
        print(f"epoch {epoch + 1}: error on unseen points {error:.1e}")


if __name__ == "__main__":
    harness.run(main)
