"""
Training on minibatches
=======================

We train a regression network from a ``DataLoader``, once with Adam and once with
``StochasticGaussNewton``. It needs a loss that is a sum of squares, so it is not for classifiers.
"""

# %%
# The data
# --------
# The target is a smooth function of four inputs. A second set of points measures the error.

import time
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchqn


def target(x: Tensor) -> Tensor:
    wave = torch.sin(3 * x[:, 0] * x[:, 1])
    bump = x[:, 0] * torch.exp(-2 * (x[:, 2] - x[:, 3]) ** 2)
    return (wave + bump)[:, None]


torch.manual_seed(0)
inputs, unseen = 2 * torch.rand(2, 20_000, 4) - 1
loader = DataLoader(TensorDataset(inputs, target(inputs)), batch_size=256, shuffle=True)

# %%
# The loop
# --------
# Pass the batch's loss to ``step()`` as a closure. ``StochasticGaussNewton`` reads the squares from
# its graph, so calling ``backward()`` first and ``step()`` afterwards does not work. Adam takes a
# closure too, so one loop serves both. The scheduler takes the rate down to zero.


def train(kind: type, epochs: int, **options: float) -> tuple[list[float], list[float]]:
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    )
    optimizer = kind(model.parameters(), **options)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, epochs * len(loader))

    def closure(x: Tensor, y: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model(x), y)
        loss.backward()
        return loss

    start, seconds, errors = time.perf_counter(), [], []
    for _ in range(epochs):
        for x, y in loader:
            optimizer.step(partial(closure, x, y))
            schedule.step()
        seconds.append(time.perf_counter() - start)
        errors.append(nn.functional.mse_loss(model(unseen), target(unseen)).sqrt().item())
    return seconds, errors


# %%
# A step of Adam is cheaper, so Adam gets more epochs. ``StochasticGaussNewton`` runs with its
# defaults.

runs = {
    "Adam": train(torch.optim.Adam, epochs=20, lr=0.01),
    "StochasticGaussNewton": train(torchqn.StochasticGaussNewton, epochs=5),
}
figure, panel = plt.subplots(figsize=(6, 3.6), layout="constrained")
for name, (seconds, errors) in runs.items():
    print(f"{name:22} {seconds[-1]:.1f} seconds, error {errors[-1]:.1e}")
    panel.semilogy(seconds, errors, ".-", label=name)
panel.set(xlabel="seconds", ylabel="root mean square error on unseen points")
panel.legend()
plt.show()

# %%
# These targets have no noise, which is where the method gains most. The page on
# :doc:`performance </explanations/performance>` has noisy and real data, and a tuned Adam.
