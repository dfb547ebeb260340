"""A batch's row is the single fit, for losses that have tripped its Jacobian or its precision."""

import pytest
import torch
from torch.testing import assert_close

import torchqn
from fits import TIMES, decay_data, noise

pytestmark = pytest.mark.usefixtures("in_float64")


def assert_rows_are_single_fits(function, start, data, **options):
    rows = torchqn.minimize_batch(
        function, start.expand(len(data), -1), (data,), method="LevenbergMarquardt", **options
    )
    assert rows.success.all(), rows
    for i, own in enumerate(data):
        alone = torchqn.minimize(
            lambda x, y=own: function(x[None], y[None])[0], start, "LevenbergMarquardt"
        )
        assert alone.success
        assert ((rows.x[i] - alone.x) / alone.standard_errors()).abs().max() < 0.01
        assert_close(rows.covariance()[i], alone.covariance(), rtol=1e-3, atol=0)


def test_two_terms_of_one_form_have_their_own_columns():
    result = torchqn.minimize_batch(
        lambda x: (x[:, 0] - 1) ** 2 + (x[:, 1] - 2) ** 2,
        torch.zeros(3, 2),
        method="LevenbergMarquardt",
    )
    assert_close(result.x, torch.tensor([1.0, 2]).expand(3, 2))


def test_priors_of_one_form_on_two_values():
    def loss(p, y):
        misfit = (p[:, :1] * (-p[:, 1:2] * TIMES).exp() + p[:, 2:] - y) / 0.02
        return (
            misfit.square().sum(1) + ((p[:, 0] - 2.9) / 0.01) ** 2 + ((p[:, 2] - 0.4) / 0.01) ** 2
        )

    data = torch.stack([decay_data(seed=seed) for seed in range(3)])
    assert_rows_are_single_fits(loss, torch.ones(3), data)


@pytest.mark.parametrize("fixed_shapes", [False, True])
@pytest.mark.parametrize("is_summed", [False, True])
def test_lines_against_times_that_are_far_from_zero(is_summed, fixed_shapes):
    seconds = torch.linspace(0, 600, 50)

    def function(p, y):
        residuals = p[:, :1] + p[:, 1:] * (1.7e9 + seconds) - y
        return (2 * residuals.square()).sum(1) if is_summed else residuals

    data = 3 + 0.01 * seconds + noise((4, 50), 0.1)
    assert_rows_are_single_fits(function, torch.zeros(2), data, fixed_shapes=fixed_shapes)


def test_a_function_whose_second_derivative_is_nan_at_the_start():
    times = torch.arange(-8, 9) / 4

    def residuals(p, y):
        return (p[:, :1] * (times - p[:, 1:]).sinc()).cumsum(1) - y

    data = (2 * (times - 0.2).sinc()).cumsum(0) + noise((3, 17), 0.01)
    assert_rows_are_single_fits(residuals, torch.tensor([1.0, 0]), data)


@pytest.mark.filterwarnings("ignore:torchqn")
def test_derivatives_that_underflow_do_not_fail_their_check():
    times = torch.linspace(0, 1, 9)
    result = torchqn.minimize_batch(
        lambda x: 0.3 * x[:, :1] * (-x[:, 1:] - times).exp() * 0.7 - 1,
        torch.tensor([[3.0, 738]]),
        method="LevenbergMarquardt",
    )
    assert not result.success.any()
