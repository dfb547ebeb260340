"""minimize_batch by LevenbergMarquardt: its minima, its error bars and its chunks."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch

import random_batches
import random_problems
import torchqn
from batch_models import MODELS, Fits, beside_scipy
from batches import TIMES, assert_same_rows, decay, decays, fit, misfit, residuals


@pytest.mark.parametrize("name", MODELS)
def test_the_minima_and_the_error_bars_are_scipys(name, device):
    fits = Fits(name, 40, device=device)
    result = fits.solve()
    assert result.success.all()
    as_low, departure = beside_scipy(fits, result)
    assert as_low == 40
    assert 0 < departure < 0.005
    assert result.nfev.double().mean() < 12


def test_the_loss_and_the_gradient_are_those_of_the_last_point():
    x0, data = decays()
    result = fit(residuals, x0, data, max_iter=2)
    x = result.x.clone().requires_grad_()
    torch.testing.assert_close(result.fun, misfit(x, data).detach())
    torch.testing.assert_close(result.jac, torch.autograd.grad(misfit(x, data).sum(), x)[0])
    assert set(result.status) == {"max_iter"}
    assert result.covariance().isnan().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 3, 12])
def test_bounded_linear_fits_are_scipys_and_stay_in_their_boxes(size, dtype):
    matrices, targets = torch.randn(20, 70, size, dtype=dtype), 5 * torch.randn(20, 70, dtype=dtype)
    lower, upper = -torch.rand(20, size, dtype=dtype), torch.rand(20, size, dtype=dtype)

    def inside(x, matrices, targets, lower, upper):
        assert ((lower <= x) & (x <= upper)).all()
        return (matrices @ x[..., None])[..., 0] - targets

    result = fit(inside, 0 * lower, matrices, targets, lower, upper, bounds=(lower, upper))
    assert result.success.all()
    for x, a, b, *box in zip(result.x, matrices, targets, lower, upper, strict=True):
        expected = scipy.optimize.lsq_linear(a.double(), b.double(), box, "bvls").x
        np.testing.assert_allclose(x, expected, atol=1e-5)


def test_a_fixed_variable_and_one_on_its_bound_have_no_variance():
    x0, data = decays(4)
    box = torch.tensor([0, 0, 0.25]), torch.tensor([1.5, 9, 0.25])
    result = fit(misfit, x0, data, bounds=box)
    for x, own, covariance in zip(result.x, data, result.covariance(), strict=True):
        rate, variance = scipy.optimize.curve_fit(
            lambda t, k: 1.5 * np.exp(-k * t) + 0.25,
            TIMES.numpy(),
            own.numpy(),
            xtol=1e-14,
            ftol=1e-14,
        )
        np.testing.assert_allclose(x, [1.5, rate[0], 0.25], rtol=1e-5)
        np.testing.assert_allclose(covariance, np.diag([0, variance.item(), 0]), rtol=1e-4)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_masked_points_are_no_observations(absolute_sigma):
    x0, data = decays(5)
    keep, sigma = torch.rand_like(data) < 0.7, 0.1 + torch.rand_like(data)
    data[~keep] = torch.nan
    result = fit(
        lambda x, data, sigma: torch.where(data.isnan(), 0, residuals(x, data) / sigma),
        x0,
        data,
        sigma,
    )
    for i, covariance in enumerate(result.covariance(absolute_sigma)):
        values, expected = scipy.optimize.curve_fit(
            lambda t, a, k, c: a * np.exp(-k * t) + c,
            TIMES[keep[i]].numpy(),
            data[i, keep[i]].numpy(),
            x0[i],
            sigma[i, keep[i]],
            absolute_sigma,
            xtol=1e-14,
            ftol=1e-14,
        )
        np.testing.assert_allclose(result.x[i], values, rtol=1e-5)
        np.testing.assert_allclose(covariance, expected, rtol=1e-3)


@pytest.mark.parametrize("fixed_shapes", [False, True])
@pytest.mark.parametrize("kind", ["squares", "robust", "counts"])
def test_a_bad_row_changes_no_other(kind, fixed_shapes):
    def loss(x, data, weights):
        # No transcendental function of the parameters alone, whose last bit depends on the row.
        means = x[:, :1] / (1 + x[:, 1:2] * TIMES) + x[:, 2:]
        terms = {
            "squares": lambda: (means - data).square(),
            "robust": lambda: (1 + (means - data).square()).sqrt(),
            "counts": lambda: means + data * data / means,
        }
        return (weights * terms[kind]()).sum(1)

    x0, data = decays()
    weights = torch.ones_like(data)
    clean = fit(loss, x0[3:], data[3:], weights[3:], bounds=(0.01, 20))
    data[0, 5], x0[1, 0], weights[2] = torch.nan, torch.nan, -1
    with pytest.warns(UserWarning, match="non_finite.*Rows: 0, 1"):
        result = fit(
            loss, x0, data, weights, bounds=(0.01, 20), fixed_shapes=fixed_shapes, max_iter=1000
        )
    assert clean.success.all()
    assert_same_rows(result, clean, list(range(3, 40)))
    # The last of these losses is no likelihood of the data, nor is that of row 2.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*In row 2,")
        covariances = result.covariance(kind=(own := "sandwich" if kind == "counts" else None))
    assert covariances[:2].isnan().all()
    torch.testing.assert_close(covariances[3:], clean.covariance(kind=own), rtol=1e-9, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_row_that_is_not_determined_gets_nan(dtype):
    times = TIMES.to(dtype).repeat(4, 1)
    times[1], times[2] = 0.7, 0
    data = 2 * times + 1 + 0.1 * torch.randn_like(times)
    with pytest.warns(UserWarning, match="1 fits ended where .* ignore a parameter.*Rows: 2"):
        result = fit(lambda x, t, y: x[:, :1] * t + x[:, 1:] - y, times.new_ones(4, 2), times, data)
    assert result.covariance().isnan().flatten(1).all(1).tolist() == [False, True, True, False]
    assert result.covariance()[[0, 3]].isfinite().all()


def test_as_many_points_as_variables_give_only_absolute_errors():
    targets = torch.linspace(1, 9, 5, dtype=torch.float64)[:, None]
    result = fit(lambda x, own: x * x - own, torch.ones_like(targets), targets)
    torch.testing.assert_close(result.x, targets.sqrt())
    assert result.covariance().isnan().all()
    torch.testing.assert_close(result.covariance(absolute_sigma=True)[:, 0], 1 / (4 * targets))


def long_residuals(x, data):
    """So long that only 32 fits make a chunk."""
    return (x[:, :1] / (1 + x[:, 1:2] * TIMES) + x[:, 2:] - data).repeat(1, 2048 // len(TIMES))


def test_chunks_stay_small_and_full_and_change_no_result():
    x0, data = decays(200)
    sizes, seen = [], []

    def recorded(x, data, _):
        sizes.append(len(x))
        return long_residuals(x, data)

    result = fit(recorded, x0, data, torch.zeros(1).expand(200, 2048), callback=seen.append)
    assert sizes[:20] == 20 * [32]
    assert sizes == sorted(sizes, reverse=True)
    assert sum(sizes) == result.nfev.sum()
    assert len(seen) < len(sizes) / 2
    assert torch.equal(seen[-1].x, result.x)
    whole = fit(long_residuals, x0, data, fixed_shapes=True)
    assert_same_rows(result, whole, list(range(200)))
    assert torch.equal(result.covariance(), whole.covariance())
    torch.set_num_threads(2)
    assert_same_rows(fit(long_residuals, x0, data), whole, list(range(200)))


def test_a_callback_stops_the_fits_that_have_not_begun():
    x0, data = decays(200)
    result = fit(
        lambda x, data, _: long_residuals(x, data),
        x0,
        data,
        torch.zeros(1).expand(200, 2048),
        callback=lambda _: True,
    )
    assert (result.status[-1], result.nfev[-1]) == ("stopped", 0)
    assert torch.equal(result.x[-1], x0[-1])
    assert result.fun[-1].isnan()


def test_only_the_results_count_against_the_memory_for_each_fit():
    x0, data = decays(1)
    with pytest.raises(ValueError, match=r"needs 192\d{6} bytes .* use LBFGS"):
        fit(misfit, x0.expand(10**6, -1), data[:, :1].expand(10**6, 400), max_bytes=10**8)


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (4,), (4, 2, 3), (4, 0)])
def test_any_shape_works(shape):
    result = fit(lambda x: x[..., None] - torch.tensor([0.0, 2.0]), torch.zeros(shape))
    torch.testing.assert_close(result.x, torch.ones(shape))
    size = int(np.prod(shape[1:]))
    torch.testing.assert_close(
        result.covariance(), torch.eye(size).double().expand(shape[0], -1, -1)
    )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_in_any_grad_mode_and_gives_no_other_tensor_a_gradient(mode):
    weight = torch.tensor(2.0, requires_grad=True)
    x0, data = decays()
    with mode():
        result = fit(
            lambda x, data: (weight * residuals(x, data)).square().sum(1), x0, data.clone()
        )
        covariance = result.covariance()
    torch.testing.assert_close(covariance, fit(misfit, x0, data).covariance())
    assert weight.grad is None


def test_a_tolerance_of_the_users_is_absolute_and_a_loose_one_is_noticed():
    x0, data = decays()
    result = fit(misfit, x0, data, tolerance_grad=0.5)
    assert set(result.status) == {"gradient_tolerance"}
    assert 1e-3 < result.jac.abs().max() <= 0.5
    with pytest.warns(UserWarning, match="more than a tenth of a standard deviation"):
        result.covariance()


def test_a_wrong_gradient_is_no_success():
    x0, data = decays(3)
    with pytest.warns(UserWarning, match="line_search_failed: 3"):
        fit(lambda x, data: residuals(2 * x.detach() - x, data), x0, data)


def test_values_that_cancel_are_no_success():
    # A line is the limit of ever higher and slower decays.
    result = fit(lambda x: decay(x) - (3 - TIMES), decays(3)[0])
    assert not result.success.any()


def test_random_problems_make_no_false_claim_and_miss_few():
    runs = random_problems.run_in_batches(range(300), "LevenbergMarquardt")
    assert [run.seed for run in runs if run.is_false] == []
    assert sum(run.is_solved for run in runs) > 0.95 * len(runs)
    assert random_problems.share_claimed(runs) > 0.95


@pytest.mark.parametrize("kind", [random_batches.curve_fit, random_batches.likelihood_fit])
def test_random_fits_agree_with_scipys(kind):
    assert [seed for seed in range(40) if not kind(seed).agrees] == []


def test_a_result_keeps_its_covariance_through_pickling_and_changes_of_the_data():
    x0, data = decays()
    result = fit(misfit, x0, data)
    expected = result.covariance()
    data.zero_()
    assert torch.equal(pickle.loads(pickle.dumps(result)).covariance(), expected)


@pytest.mark.parametrize("method", ["levenberg-marquardt", torchqn.LevenbergMarquardt])
def test_the_method_is_named_as_for_minimize(method):
    x0, data = decays(2)
    assert torchqn.minimize_batch(residuals, x0, (data,), method=method).success.all()


@pytest.mark.parametrize(
    ("fun", "method", "message"),
    [
        (misfit, "SSBroyden", "method must be .*LevenbergMarquardt"),
        (misfit, "nothing", "method must be .*LevenbergMarquardt"),
        (residuals, "LBFGS", "Only method=LevenbergMarquardt takes residuals"),
        (lambda x, y: residuals(x, y).T, "LevenbergMarquardt", "or a row of residuals"),
        (lambda x, y: residuals(x.detach(), y), "LevenbergMarquardt", "no gradient for x"),
        (lambda x, y: residuals(x, y).abs().sum(1), "LevenbergMarquardt", "L1 loss.*LBFGS"),
        (lambda x, y: x.sum(1), "LevenbergMarquardt", "linear"),
        (lambda x, y: residuals(x - x.mean(0), y), "LevenbergMarquardt", "its own row of x alone"),
        (lambda x, y: misfit(x, y).sqrt(), "LevenbergMarquardt", "chi-square itself"),
    ],
)
def test_misuse_is_refused_by_name(fun, method, message):
    x0, data = decays(6)
    with pytest.raises(ValueError, match=message):
        torchqn.minimize_batch(fun, x0, (data,), method=method).covariance(absolute_sigma=True)


def test_a_row_that_all_others_use_is_refused():
    x0, data = decays(50)
    with pytest.raises(ValueError, match="its own row of x alone"):
        fit(
            lambda x: x[:1, :1] * (-x[:, 1:2] * TIMES).exp() + x[:, 2:] - data,
            x0,
            fixed_shapes=True,
        )


def test_rows_that_crawl_on_the_normal_equations_are_finished():
    powers = torch.linspace(3, 4, 40, dtype=torch.float64)[:, None] ** torch.arange(8)
    data = powers[:, 1].sin() + 0.01 * torch.randn(20, 40, dtype=torch.float64)
    basis = torch.linalg.qr(powers / powers.norm(dim=0)).Q
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torchqn")
        result = fit(lambda x, y: x @ powers.T - y, torch.zeros(20, 8).double(), data)
    least = (data - data @ basis @ basis.T).square().sum(1)
    torch.testing.assert_close(result.fun, least, rtol=1e-6, atol=0)
