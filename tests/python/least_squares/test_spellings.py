"""Every way to write a sum of squares gives the same fit, with the same error bars."""

import pytest
import torch
from torch.testing import assert_close

import torchqn
from dense_steps import check
from fits import TIMES, assert_agrees, decay, decay_data, dense_fit, fitted, noise
from problems import variable
from support import networks

DATA = decay_data()
WEIGHTS = 1 + TIMES
INDICES = torch.arange(len(TIMES), dtype=torch.float64)
CORRELATIONS = 0.6 ** (INDICES - INDICES[:, None]).abs()
INVERSE = CORRELATIONS.inverse()
ROOT = torch.linalg.cholesky(INVERSE).T


def once(function):
    return lambda f, y: function(f() - y)


def plain(r):
    return r


def weighted(r):
    return r * WEIGHTS.sqrt()


def centred(r):
    return r - r.mean()


# A loss of the model and the data, and the residuals whose squares it sums.
SPELLINGS = {
    "twice": (lambda f, y: ((f() - y) * (f() - y)).sum(), plain),
    "twice, dot": (lambda f, y: (f() - y) @ (f() - y), plain),
    "twice, weighted": (lambda f, y: (WEIGHTS * (f() - y) * (f() - y)).sum(), weighted),
    "einsum": (once(lambda r: torch.einsum("i,i->", r, r)), plain),
    "einsum of a matrix": (once(lambda r: torch.einsum("ij,ij", *[r.view(8, 5)] * 2)), plain),
    "einsum by rows": (once(lambda r: torch.einsum("ij,ij->i", *[r.view(8, 5)] * 2).sum()), plain),
    "weighted einsum": (once(lambda r: torch.einsum("i,i,i->", WEIGHTS, r, r)), weighted),
    "column": (once(lambda r: (r[:, None].T @ r[:, None]).squeeze()), plain),
    "trace": (once(lambda r: (r.view(8, 5).T @ r.view(8, 5)).trace()), plain),
    "dist": (lambda f, y: torch.dist(f(), y) ** 2, plain),
    "dist itself": (lambda f, y: torch.dist(f(), y), plain),
    "quotient": (once(lambda r: (r / (1 / WEIGHTS) * r).sum()), weighted),
    "matrix": (once(lambda r: r @ INVERSE @ r), lambda r: ROOT @ r),
    "matrix, einsum": (once(lambda r: torch.einsum("i,ij,j", r, INVERSE, r)), lambda r: ROOT @ r),
    "matrix, sum": (once(lambda r: (r * (INVERSE @ r)).sum()), lambda r: ROOT @ r),
    "solve": (once(lambda r: r @ torch.linalg.solve(CORRELATIONS, r)), lambda r: ROOT @ r),
}
SPREADS = {
    "var": (once(torch.var), lambda r: centred(r) / 39**0.5),
    "var by rows": (
        once(lambda r: r.view(4, 10).var(1, correction=0).sum()),
        lambda r: torch.cat([centred(own) for own in r.view(4, 10)]) / 10**0.5,
    ),
    "std": (once(lambda r: r.std() ** 2), lambda r: centred(r) / 39**0.5),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_fit_agrees_with_scipys(name):
    loss, residuals = SPELLINGS[name]
    p = variable(1, 1, 1)
    optimizer = fitted([p], lambda: loss(lambda: decay(p), DATA))
    assert_agrees(optimizer, dense_fit(lambda x: residuals(decay(x) - DATA), [1.0, 1.0, 1.0]))
    assert optimizer.report.iterations < 15


@pytest.mark.parametrize("name", [own for own in SPELLINGS | SPREADS if own != "dist itself"])
def test_a_networks_step_is_the_dense_one(name):
    loss, residuals = (SPELLINGS | SPREADS)[name]
    net, x = networks.perceptron((2, 3, 1)).double(), noise((40, 2))
    check(
        net.parameters(),
        lambda: [residuals(net(x)[:, 0] - DATA), net(-x) / 3],
        lambda: loss(lambda: net(x)[:, 0], DATA) + (net(-x) / 3).square().sum(),
    )


def test_correlated_noise_may_have_any_units():
    units = torch.logspace(-9, 9, len(TIMES), dtype=torch.float64)
    matrix, p = INVERSE / units / units[:, None], variable(1, 1, 1)
    optimizer = fitted([p], lambda: (r := units * (decay(p) - DATA)) @ matrix @ r)
    assert_agrees(optimizer, dense_fit(lambda x: ROOT @ (decay(x) - DATA), [1.0, 1.0, 1.0]))


@pytest.mark.parametrize("start", [(1, 1), (0, 0)])
def test_two_factors_that_merely_have_equal_values_are_no_square(start):
    p = variable(*start)
    optimizer = fitted([p], lambda: p[0] * p[1] + (p - 2).square().sum())
    assert_close(p.detach(), torch.full_like(p, 4 / 3))
    hessian = torch.tensor([[2.0, 1], [1, 2]]).to(p)
    assert_close(optimizer.covariance(kind="likelihood"), hessian.inverse())


def test_a_gaussian_prior_may_be_a_quadratic_form():
    x, y, matrix = noise((30, 4)), noise(30, seed=1), INVERSE[:4, :4]
    result = torchqn.minimize(
        lambda w: (x @ w - y).square().sum() + w @ matrix @ w, [0] * 4, "LevenbergMarquardt"
    )
    assert_close(result.x, torch.linalg.solve(x.T @ x + matrix, x.T @ y))
    assert_close(result.covariance(absolute_sigma=True), (x.T @ x + matrix).inverse())
