r"""
A physics-informed network
==========================

We train a network to solve Poisson's equation on the unit square,

.. math:: -u_{xx} - u_{yy} = f, \qquad u = 0 \text{ on the edges}.

The network never sees the solution. Its loss only says how badly it breaks the equation. We choose
:math:`f` so that we know the answer, and can measure the true error at the end.
"""

# %%
# The problem
# -----------
# Use float64: second derivatives lose too many of float32's seven digits.

import time

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchqn

torch.set_default_dtype(torch.float64)


def exact(points: Tensor) -> Tensor:
    return torch.sin(2 * torch.pi * points[:, :1]) * torch.sin(torch.pi * points[:, 1:])


def source(points: Tensor) -> Tensor:
    return 5 * torch.pi**2 * exact(points)


inside = torch.quasirandom.SobolEngine(2).draw(256).requires_grad_()
line = torch.linspace(0, 1, 25)
ends = torch.tensor([0.0, 1.0])
edges = torch.cat([torch.cartesian_prod(line, ends), torch.cartesian_prod(ends, line)])

# %%
# The loss
# --------
# One term is for the equation at the points inside, and one for the values on the edges. Both are
# means of squares, which is all that ``LevenbergMarquardt`` asks for. The points stay the same on
# every call, since the optimizer compares one loss with the next.


def gradient(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def loss_of(network: nn.Module) -> Tensor:
    slopes = gradient(network(inside), inside)
    u_xx = gradient(slopes[:, 0], inside)[:, :1]
    u_yy = gradient(slopes[:, 1], inside)[:, 1:]
    equation = u_xx + u_yy + source(inside)
    return equation.square().mean() + 100 * network(edges).square().mean()


# %%
# Training
# --------
# This is the usual loop for ``torch.optim.LBFGS``, and it serves all three optimizers. Each call of
# ``step()`` makes up to 20 iterations. Those of ``LevenbergMarquardt`` cost more, so it gets fewer.

grid = torch.cartesian_prod(torch.linspace(0, 1, 64), torch.linspace(0, 1, 64))


@torch.no_grad()
def error_of(network: nn.Module) -> Tensor:
    return (network(grid) - exact(grid)).abs()


def train(kind: type, steps: int, **options: object) -> tuple[nn.Module, list[float], list[float]]:
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    )
    optimizer = kind(network.parameters(), **options)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = loss_of(network)
        loss.backward()
        return loss

    start = time.perf_counter()
    seconds, errors = [0.0], [error_of(network).max().item()]
    for _ in range(steps):
        optimizer.step(closure)
        seconds.append(time.perf_counter() - start)
        errors.append(error_of(network).max().item())
    return network, seconds, errors


runs = {
    "torch.optim.LBFGS": train(torch.optim.LBFGS, 20, line_search_fn="strong_wolfe"),
    "torchqn.SSBroyden": train(torchqn.SSBroyden, 30, history_size=100),
    "torchqn.LevenbergMarquardt": train(torchqn.LevenbergMarquardt, 3),
}
for name, (network, _, errors) in runs.items():
    print(f"{name:28} loss {loss_of(network).item():.1e}, largest error {errors[-1]:.1e}")

# %%
# The error
# ---------
# Judge a solution on points that the loss did not use, as we do here with a grid. A low loss alone
# :doc:`can hide a poor solution </how_to/troubleshooting>`.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, (_, seconds, errors) in runs.items():
    left.semilogy(seconds, errors, label=name)
left.set(xlabel="seconds", ylabel="largest error on the grid")
left.legend(fontsize="small")
best = runs["torchqn.LevenbergMarquardt"][0]
picture = right.imshow(error_of(best).view(64, 64).T, origin="lower", extent=(0, 1, 0, 1))
right.set(xlabel="x", ylabel="y", title="LevenbergMarquardt's error")
figure.colorbar(picture)
plt.show()

# %%
# Next, see :doc:`which losses work </how_to/least_squares>`, and
# :doc:`what to use for larger problems </how_to/choosing>`.
