"""Error bars that do not come from the residuals' size, their coverage, and the table of a fit."""

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from fits import decay, decay_data, dense_fit

SIGMA = 0.2
DATA = decay_data(SIGMA)


def fit(loss, start=(1, 1, 1), **options):
    return torchqn.minimize(loss, list(start), "LevenbergMarquardt", **options)


def scaled(p):
    return (decay(p) - DATA) / SIGMA


@pytest.mark.parametrize(
    "loss",
    [
        scaled,
        lambda p: scaled(p).square().sum(),
        lambda p: scaled(p).norm() ** 2,
        lambda p: scaled(p).square().mean(),
        lambda p: scaled(p).square().sum() / len(DATA),
        lambda p: functional.mse_loss(decay(p) / SIGMA, DATA / SIGMA),
        lambda p: ((decay(p) - DATA).square() / SIGMA**2).sum(),
        lambda p: functional.gaussian_nll_loss(decay(p), DATA, 0 * DATA + SIGMA**2),
        lambda p: -torch.distributions.Normal(decay(p), SIGMA + 0 * DATA).log_prob(DATA).sum(),
    ],
)
def test_absolute_sigma_is_the_inverse_of_the_normal_matrix(loss):
    result = fit(loss)
    jacobian = torch.autograd.functional.jacobian(scaled, result.x)
    assert_close(result.covariance(absolute_sigma=True), (jacobian.T @ jacobian).inverse())
    assert f"reduced chi-square: {scaled(result.x).square().sum() / 37:.6g}" in result.summary()


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.norm(),
        lambda r: r.square().log1p().sum(),
        lambda r: functional.huber_loss(r, 0 * DATA),
    ],
)
def test_absolute_sigma_is_refused_for_another_function_of_the_squares(loss):
    result = fit(lambda p: loss(scaled(p)))
    with pytest.raises(ValueError, match="chi-square itself"):
        result.covariance(absolute_sigma=True)
    assert "chi-square" not in result.summary()


def test_known_errors_need_no_spare_observations():
    result = fit(lambda p: torch.stack([p[0] + p[1] - 3, p[0] - p[1] - 1]) / 2, (0, 0))
    assert_close(result.standard_errors(absolute_sigma=True).tolist(), [2**0.5] * 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:torchqn.*on its bound")
@pytest.mark.parametrize("noise", ["Gaussian", "Poisson"])
def test_one_sigma_holds_the_truth_two_times_in_three(noise):
    truth = torch.tensor([60, 0.8, 2], dtype=torch.float64)
    random, mean = torch.Generator().manual_seed(0), decay(truth)
    # The minima are the same as from further away, and take fewer iterations.
    start = truth.tolist()

    def holds_truth():
        if noise == "Poisson":
            counts = torch.poisson(mean, random)
            # If the last bins are empty, the likelihood can rise until a rate is negative.
            result = fit(
                lambda p: ((m := decay(p)) - counts * m.log()).sum(), start, bounds=(0, None)
            )
        else:
            data = torch.normal(mean, 2, generator=random)
            result = fit(lambda p: (decay(p) - data) / 2, start)
        return (result.x - truth).abs() < result.standard_errors(absolute_sigma=True)

    shares = torch.stack([holds_truth() for _ in range(2000)]).double().mean(0)
    assert ((shares > 0.65) & (shares < 0.71)).all(), shares


def test_the_table_has_what_a_report_needs():
    result, expected = fit(scaled), dense_fit(scaled, [1.0, 1.0, 1.0])
    table = result.summary(["height", "rate", "floor"])
    assert "degrees of freedom: 37" in table
    assert f"+/- {expected.errors[1]:.3g}" in next(
        own for own in table.splitlines() if "rate " in own
    )
    covariance = result.covariance()
    assert f"rate, floor: {covariance[1, 2] / expected.errors[1:].prod():+.3f}" in table
    assert str(result) == result.summary()
    with pytest.raises(ValueError, match="2 names for 3 values"):
        result.summary(["height", "rate"])


def test_printing_shows_the_doubts_and_never_fails():
    assert "value 2 of the parameters is on its bound" in str(
        fit(scaled, bounds=(torch.tensor([0, 0, 0.9]), None))
    )
    assert "no error bars: the parameters are not" in str(fit(lambda p: p.sum() - DATA))
    other = torchqn.minimize(lambda x: x @ x, [1.0])
    assert str(other) == repr(other)
