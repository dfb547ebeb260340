"""Small fits, and their dense float64 solutions by SciPy."""

from dataclasses import dataclass

import torch
from scipy.optimize import least_squares
from torch.testing import assert_close

import torchqn
from problems import flat

TIMES = torch.linspace(0, 5, 40, dtype=torch.float64)


def noise(size, deviation=1.0, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return deviation * torch.randn(size, dtype=torch.float64, generator=generator)


def decay(p, t=TIMES):
    return p[0] * (-p[1] * t).exp() + p[2]


def decay_data(deviation=0.02, seed=0):
    return decay((3, 0.8, 0.5)) + noise(len(TIMES), deviation, seed)


def peak(p, t):
    return p[0] * (-(((t - p[1]) / p[2]) ** 2) / 2).exp()


@dataclass
class DenseFit:
    x: torch.Tensor
    errors: torch.Tensor

    def in_units(self, units):
        units = torch.as_tensor(units, dtype=torch.float64)
        return DenseFit(self.x * units, self.errors * units)


def dense_fit(residuals, start):
    def jacobian(x):
        return torch.func.jacfwd(residuals)(torch.as_tensor(x))

    result = least_squares(
        lambda x: residuals(torch.as_tensor(x)).numpy(),
        start,
        lambda x: jacobian(x).numpy(),
        method="lm",
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
    )
    variance = 2 * result.cost / (len(result.fun) - len(result.x))
    errors = torch.linalg.pinv(jacobian(result.x)).norm(dim=1) * variance**0.5
    return DenseFit(torch.as_tensor(result.x), errors)


def fitted(params, closure, **options):
    optimizer = torchqn.LevenbergMarquardt(params, **{"max_iter": 1000, **options})
    optimizer.step(closure)
    return optimizer


def assert_agrees(optimizer, expected):
    """Success within a tenth of a standard deviation, and the error bars to 2%."""
    assert optimizer.report.converged, optimizer.report
    values = flat(own.double() for own in optimizer.param_groups[0]["params"]).cpu()
    assert ((values - expected.x) / expected.errors).abs().max() < 0.1
    assert_close(optimizer.covariance().cpu().diag().sqrt(), expected.errors, rtol=0.02, atol=0)
