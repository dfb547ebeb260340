"""Burgers' equation as Webb, Jerad and Cartis (2026) pose it, for a comparison with their times.

The viscosity is 0.01. The network's inputs are cos(pi x), sin(pi x) and t, so that it is periodic.
The loss is 0.01 times the equation's mean square, plus that of the initial condition -sin(pi x).
"""

import math

import torch
from torch import Tensor, nn

import measuring  # noqa: F401

# isort: split
import burgers
from support import networks

VISCOSITY = 0.01
POINTS = 32_768


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sin()


def problem(dtype: torch.dtype, device: torch.device, points: int = POINTS) -> networks.Problem:
    """It has four tanh layers of 20 in float32, and four sine layers of 40 in float64."""
    torch.manual_seed(0)
    width, activation = (20, nn.Tanh) if dtype == torch.float32 else (40, Sine)
    model = networks.perceptron((3, *[width] * 4, 1), lambda _: activation())
    for layer in model[::2]:
        nn.init.orthogonal_(layer.weight)
        nn.init.zeros_(layer.bias)
    model.to(device, dtype)

    def solution(x: Tensor, t: Tensor) -> Tensor:
        return model(torch.stack([(math.pi * x).cos(), (math.pi * x).sin(), t], -1))[..., 0]

    sample = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(points, dtype=dtype)
    x = (2 * sample[:, 0] - 1).to(device).requires_grad_()
    t = sample[:, 1].contiguous().to(device).requires_grad_()
    start = torch.linspace(-1, 1, 512, dtype=dtype, device=device)
    grid_x, grid_t, exact = (own.to(device) for own in burgers.reference(VISCOSITY))

    def loss() -> Tensor:
        residuals = burgers.residuals(solution(x, t), x, t, VISCOSITY)
        misfits = solution(start, torch.zeros_like(start)) + (math.pi * start).sin()
        return 0.01 * residuals.square().mean() + misfits.square().mean()

    @torch.no_grad()
    def error() -> float:
        return float((solution(grid_x.to(dtype), grid_t.to(dtype)) - exact).norm() / exact.norm())

    return networks.Problem([*model.parameters()], loss, error)
