"""Finds the diffusivity k of the heat equation u_t = k u_xx from 100 measurements of u.

A network stands for u, and k is one more parameter of the same optimizer.
"""

import math

import torch
from torch import Tensor, nn

import torchqn
from support import harness

TRUE_DIFFUSIVITY = 0.05


def temperature(points: Tensor) -> Tensor:
    x, t = points.split(1, dim=1)
    return torch.exp(-TRUE_DIFFUSIVITY * math.pi**2 * t) * torch.sin(math.pi * x)


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--iterations", type=harness.count, default=60, help="at most")
    arguments = parser.parse_args()
    like = {"dtype": torch.float64, "device": arguments.device}

    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    ).to(**like)
    diffusivity = torch.ones((), **like, requires_grad=True)
    sensors, unseen = torch.rand(2, 100, 2, **like)
    points = torch.rand(400, 2, **like, requires_grad=True)

    def loss() -> Tensor:
        (slopes,) = torch.autograd.grad(network(points).sum(), points, create_graph=True)
        u_x, u_t = slopes.unbind(1)
        u_xx = torch.autograd.grad(u_x.sum(), points, create_graph=True)[0][:, 0]
        misfit = nn.functional.mse_loss(network(sensors), temperature(sensors))
        return (u_t - diffusivity * u_xx).square().mean() + 10 * misfit

    optimizer = torchqn.LevenbergMarquardt(
        [*network.parameters(), diffusivity], max_iter=arguments.iterations
    )
    optimizer.step(loss)
    print(f"loss {optimizer.report.loss:.1e}, Jacobians by {optimizer.jacobian_methods()}")
    print(
        f"largest error on unseen points {(network(unseen) - temperature(unseen)).abs().max():.1e}"
    )
    print(f"diffusivity {diffusivity:.7f}")


if __name__ == "__main__":
    harness.run(main)
