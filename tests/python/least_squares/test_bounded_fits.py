"""LevenbergMarquardt within bounds, against SciPy's least_squares and nnls."""

import math

import pytest
import torch
from scipy.optimize import least_squares, nnls
from torch.testing import assert_close

import torchqn
from fits import decay, decay_data, dense_fit, fitted, noise
from problems import flat, variable
from support import networks

DATA = decay_data()
SOLVERS = pytest.mark.parametrize("solver", ["dense", "low_rank"])


def fit_within(residuals, start, lower, upper, **options):
    """It checks every point that is evaluated."""
    lower, upper = (torch.as_tensor(own, dtype=torch.float64) for own in (lower, upper))

    def checked(x):
        assert ((lower <= x) & (x <= upper)).all()
        return residuals(x)

    return torchqn.minimize(checked, start, "LevenbergMarquardt", bounds=(lower, upper), **options)


def least_loss(residuals, start, lower, upper):
    result = least_squares(
        lambda x: residuals(torch.tensor(x)).numpy(),
        start,
        "3-point",
        (lower, upper),
        x_scale="jac",
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14),
    )
    return 2 * result.cost


@SOLVERS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_decay_ends_on_its_bound(dtype, solver):
    box = [0, 0, 0.6], [math.inf] * 3
    result = fit_within(lambda p: decay(p) - DATA, torch.ones(3, dtype=dtype), *box, solver=solver)
    assert result.success
    assert result.x[2].item() == pytest.approx(0.6, rel=2 * torch.finfo(dtype).eps)
    assert result.fun == pytest.approx(least_loss(lambda p: decay(p) - DATA, [1, 1, 1], *box), 1e-6)


@SOLVERS
@pytest.mark.parametrize("seed", range(25))
def test_random_boxes_agree_with_scipy(seed, solver):
    torch.manual_seed(seed)
    t, units = torch.linspace(-3, 3, 50).double(), 10 ** (6 * torch.rand(4).double() - 3)
    truth = torch.tensor([2, 0.3, 0.8, 0.5], dtype=torch.float64)

    def model(p):
        return p[0] * (-((t - p[1]) ** 2) / (2 * p[2] ** 2)).exp() + p[3]

    data = model(truth) + noise(50, 0.1, seed)
    lower = (truth + 0.3 * torch.randn(4) - 0.15).clamp_min(
        torch.tensor([0.5, -1, 0.3, -1])
    ) * units
    upper = lower + (0.05 + torch.rand(4)) * units
    start = lower + (upper - lower) * (2 * torch.rand(4) - 0.5).clamp(0, 0.999)
    result = fit_within(lambda x: model(x / units) - data, start, lower, upper, solver=solver)
    assert result.success
    assert result.nit <= 40
    assert result.fun <= (1 + 1e-6) * least_loss(
        lambda x: model(x / units) - data, start, lower, upper
    )


@SOLVERS
def test_non_negative_least_squares_takes_few_iterations(solver):
    matrix, data = noise((80, 40)) + 1, noise(80, seed=1) + 3
    result = fit_within(lambda x: matrix @ x - data, [1] * 40, 0, math.inf, solver=solver)
    expected = torch.tensor(nnls(matrix.numpy(), data.numpy())[0])
    assert result.success
    assert result.nit <= (5 if solver == "dense" else 25)
    assert torch.equal(result.x == 0, expected == 0)
    assert_close(result.x, expected, rtol=0, atol=1e-5)


def test_equal_bounds_fix_a_value_and_leave_it_out_of_the_error_bars():
    box = [-math.inf, -math.inf, 0.45], [math.inf, math.inf, 0.45]
    result = fit_within(lambda p: decay(p) - DATA, [1, 1, 1], *box)
    expected = dense_fit(lambda p: decay([*p, 0.45]) - DATA, [1.0, 1.0])
    assert result.success
    assert result.x[2] == 0.45
    assert_close(result.standard_errors()[:2], expected.errors, rtol=1e-4, atol=0)
    assert not result.covariance()[2].any()


def test_a_value_on_its_bound_counts_as_fixed_with_a_warning():
    result = fit_within(lambda p: decay(p) - DATA, [1, 1, 1], [0, 0, 0.6], math.inf)
    expected = dense_fit(lambda p: decay([*p, 0.6]) - DATA, [1.0, 1.0])
    with pytest.warns(UserWarning, match="value 2 .* on its bound"):
        errors = result.standard_errors()
    assert_close(errors, torch.cat([expected.errors, errors.new_zeros(1)]), rtol=1e-4, atol=0)


def test_a_corner_is_a_solution():
    result = fit_within(lambda x: x - 5, [0, 0], -1, 1)
    assert result.success
    assert result.x.tolist() == [1, 1]


def test_each_group_has_its_own_bounds():
    free, bounded = variable(1, 1), variable(1)
    groups = [{"params": [free]}, {"params": [bounded], "bounds": (0.6, None)}]
    assert fitted(groups, lambda: decay([*free, bounded[0]]) - DATA).report.converged
    expected = fit_within(lambda p: decay(p) - DATA, [1, 1, 1], [0, 0, 0.6], math.inf)
    assert_close(flat([free, bounded]), expected.x, rtol=1e-6, atol=0)


def test_a_likelihood_keeps_its_rates_positive():
    counts = torch.poisson(
        decay(torch.tensor([20, 1.5, 0]).double()), torch.Generator().manual_seed(0)
    )

    def loss(p):
        return (decay(p) - counts * decay(p).log()).sum()

    result = fit_within(loss, [10, 1, 1], 0, math.inf)
    peer = torchqn.minimize(loss, [10, 1, 1], bounds=(0, None))
    assert result.success
    assert result.fun <= peer.fun + 1e-8


@SOLVERS
def test_a_network_trains_with_bounded_weights(solver):
    def loss_after(make, **options):
        torch.manual_seed(0)
        net, x = networks.perceptron((2, 24, 24, 1)).double(), noise((300, 2))
        optimizer = make(net.parameters(), bounds=(-0.4, 0.4), **options)
        optimizer.step(lambda: (net(x)[:, 0] - x.sin().prod(1)).square().mean())
        assert flat(net.parameters()).abs().max() == 0.4
        return optimizer.report.loss

    ours = loss_after(torchqn.LevenbergMarquardt, max_iter=30, solver=solver)
    assert ours < loss_after(torchqn.LBFGS, max_iter=200)
