"""The standard errors of functions of the parameters."""

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from fits import TIMES, decay, decay_data, fitted, noise
from problems import variable

DATA, START, NEW = decay_data(), [2, 1, 0], torch.linspace(-1, 7, 6).double().view(2, 3)


def misfit(p):
    return decay(p) - DATA


@pytest.mark.parametrize("method", ["LevenbergMarquardt", "BFGS"])
@pytest.mark.parametrize("function", [lambda p: decay(p, NEW), lambda p: p[0] / p[1]])
def test_a_band_is_the_delta_methods(function, method):
    result = torchqn.minimize(lambda p: misfit(p).square().sum(), START, method)
    slopes = torch.func.jacrev(function)(result.x)
    expected = (slopes @ result.covariance() * slopes).sum(-1).sqrt()
    assert_close(result.standard_errors(of=function), expected)
    with torch.no_grad():
        assert_close(result.standard_errors(function), expected)


@pytest.mark.parametrize(
    "loss",
    [
        misfit,
        lambda p: misfit(p) / 0.3,
        lambda p: (5 * misfit(p))[torch.arange(40)],
        lambda p: (misfit(p)[:9] / 7, misfit(p)[9:] / 7),
        lambda p: functional.mse_loss(decay(p), DATA),
        lambda p: misfit(p).norm(),
        lambda p: torch.linalg.vecdot(r := misfit(p) / 3, r),
    ],
)
def test_the_noise_is_in_the_units_of_the_data(loss):
    p = variable(*START)
    optimizer = fitted([p], lambda: loss(p))
    band, wide = (optimizer.standard_errors(lambda: decay(p, NEW), noise=own) for own in (0, 1))
    variance = misfit(p).detach().square().sum() / 37
    assert_close(wide**2 - band**2, variance.expand(2, 3))


def test_known_noise_is_taken_as_it_is():
    result = torchqn.minimize(lambda p: misfit(p) / 0.05, START, "LevenbergMarquardt")
    band, wide = (result.standard_errors(True, of=decay, noise=own) for own in (False, True))
    assert_close(wide**2 - band**2, torch.full_like(band, 0.05**2))


def test_a_network_has_a_band():
    net, x = torch.nn.Linear(2, 1).double(), noise((30, 2))
    y = x.sum(1, keepdim=True) + noise((30, 1), seed=1)
    optimizer = fitted(net.parameters(), lambda: functional.mse_loss(net(x), y))
    design = functional.pad(x, (0, 1), value=1)
    leverages = torch.linalg.qr(design).Q.square().sum(1, keepdim=True)
    variance = (net(x) - y).detach().square().sum() / 27
    assert_close(optimizer.standard_errors(lambda: net(x)), (variance * leverages).sqrt())


@pytest.mark.parametrize(
    ("loss", "question", "message"),
    [
        (misfit, {"of": lambda p: decay(p.detach())}, "computed from the parameters"),
        (misfit, {"noise": True}, "needs the function"),
        (lambda p: misfit(p) / (1 + TIMES), {"of": decay, "noise": True}, "the same weight"),
        (lambda p: misfit(p) / decay(p).sqrt(), {"of": decay, "noise": True}, "the same weight"),
    ],
)
def test_a_band_that_has_no_meaning_is_refused(loss, question, message):
    result = torchqn.minimize(loss, START, "LevenbergMarquardt")
    with pytest.raises(ValueError, match=message):
        result.standard_errors(**question)
