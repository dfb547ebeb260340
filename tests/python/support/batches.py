"""What the tests of minimize_batch share."""

import torch

import torchqn

FIELDS = ("x", "fun", "jac", "success", "nit", "nfev")
TIMES = torch.linspace(0, 4, 16, dtype=torch.float64)


def assert_same_rows(first, second, rows):
    for name in FIELDS:
        assert torch.equal(getattr(first, name)[rows], getattr(second, name)), name
    assert [first.status[row] for row in rows] == second.status


def fit(fun, x0, *batch_args, **options):
    return torchqn.minimize_batch(fun, x0, batch_args, method="LevenbergMarquardt", **options)


def decay(x):
    return x[:, :1] * torch.exp(-x[:, 1:2] * TIMES) + x[:, 2:]


def residuals(x, data):
    return decay(x) - data


def misfit(x, data):
    return residuals(x, data).square().sum(1)


def decays(count=40):
    """Starts, and noisy data."""
    truth = torch.tensor([3, 1, 0.5], dtype=torch.float64) * (1 + torch.rand(count, 3) / 2)
    return truth * (0.8 + 0.4 * torch.rand(count, 3)), decay(truth) + 0.05 * torch.randn(count, 16)
