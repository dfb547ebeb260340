"""Error bars follow what a loss is, and not how it is written."""

import pickle
import re

import numpy as np
import pytest
import torch
from torch.distributions import NegativeBinomial, Normal
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from fits import TIMES, decay, decay_data, fitted, noise, peak
from likelihoods import hessian_errors
from problems import variable

DATA, START = decay_data(), [2, 1, 0]
DEVIATIONS = 0.01 + 0.005 * TIMES
UNEVEN = decay((3, 0.8, 0.5)) + DEVIATIONS * noise(40)
X = noise((200, 3))
LABELS = (X.sum(1) / 2).sigmoid().bernoulli(generator=torch.Generator().manual_seed(0))


def by_the_class(function, start, **question):
    x = variable(*start)
    return fitted([x], lambda: function(x)).standard_errors(**question)


def in_a_batch(function, start, **question):
    result = torchqn.minimize_batch(
        lambda x: torch.stack([function(own) for own in x]),
        torch.tensor([start]).double(),
        method="LevenbergMarquardt",
    )
    if reason := result.covariance_failures(**question).get(0):
        raise ValueError(reason)
    return result.standard_errors(**question)[0]


def by_another_method(function, start, **question):
    def loss(x):
        return own.square().sum() if (own := function(x)).dim() else own

    return torchqn.minimize(loss, start, "BFGS", tolerance_grad=1e-9).standard_errors(**question)


@pytest.fixture(params=[by_the_class, in_a_batch, by_another_method])
def errors(request):
    return request.param


def assert_same(actual, expected):
    assert_close(actual, expected, rtol=1e-3, atol=0)


def errors_of_residuals(residuals, start, absolute_sigma=False, penalty_rows=0):
    x = torchqn.minimize(residuals, start, "LevenbergMarquardt").x
    jacobian, observed = torch.func.jacrev(residuals)(x), residuals(x)[: -penalty_rows or None]
    variance = 1 if absolute_sigma else observed.square().sum() / (len(observed) - len(x))
    return ((jacobian.T @ jacobian).inverse().diag() * variance).sqrt()


def misfit(p):
    return decay(p) - DATA


def in_place(p):
    r = misfit(p)
    r[:].square_()
    return r.sum()


@pytest.mark.parametrize(
    "loss",
    [
        lambda p: torch.linalg.vecdot(r := misfit(p), r),
        lambda p: misfit(p).square().sum() + torch.ones(5, requires_grad=True).square().sum(),
        in_place,
    ],
)
def test_squares_in_any_spelling_have_the_errors_of_their_residuals(errors, loss):
    assert_same(errors(loss, START), errors_of_residuals(misfit, START))


def test_pearsons_weights_go_into_the_residuals(errors):
    def means(p):
        return peak(p, TIMES) + 5

    counts, start = torch.poisson(means((80, 2.5, 0.6))), [70, 2.4, 0.7]
    expected = errors_of_residuals(lambda p: (counts - means(p)) / means(p).sqrt(), start, True)
    actual = errors(
        lambda p: ((counts - (m := means(p))) ** 2 / m).sum(), start, absolute_sigma=True
    )
    assert_same(actual, expected)


@pytest.mark.parametrize("points", [100, 101])
def test_a_variance_that_equals_the_number_of_points_is_no_mean(errors, points):
    t = torch.linspace(0, 5, points, dtype=torch.float64)
    y, start = decay((300, 0.8, 50), t) + noise(points, 10), [200, 1, 0]
    expected = errors_of_residuals(lambda p: (decay(p, t) - y) / 10, start, True)
    actual = errors(lambda p: (decay(p, t) - y).square().sum() / 10**2, start, absolute_sigma=True)
    assert_same(actual, expected)


def of_labels(w, reduction="sum"):
    return functional.binary_cross_entropy_with_logits(X @ w, LABELS, reduction=reduction)


@pytest.mark.parametrize(
    "loss",
    [
        lambda w: 200 * of_labels(w, "mean"),
        lambda w: (1 / 200) * of_labels(w),
        lambda w: (of_labels(w, "none") / 200).sum(),
        lambda w: (functional.softplus(X @ w).sum() - LABELS @ X @ w) / 200,
    ],
)
def test_the_labels_have_the_errors_of_their_sum(errors, loss):
    x = torchqn.minimize(of_labels, [0, 0, 0]).x
    assert_same(errors(loss, [0, 0, 0]), hessian_errors(of_labels, x))


@pytest.mark.parametrize("factor", [7, 0.03])
def test_a_factor_on_a_likelihood_is_named(errors, factor):
    with pytest.raises(ValueError, match="kind='likelihood'") as refusal:
        errors(lambda w: factor * of_labels(w), [0, 0, 0])
    found = re.search(r"suggests (\S+) times", str(refusal.value))[1]
    assert float(found) == pytest.approx(factor, rel=0.15)


def test_twice_a_gaussian_likelihood_is_chi_square(errors):
    def residuals(p):
        return (decay(p) - UNEVEN) / DEVIATIONS

    def loss(p):
        return (residuals(p) ** 2 + (2 * torch.pi * DEVIATIONS**2).log()).sum()

    expected = errors_of_residuals(residuals, START, True)
    assert_same(errors(loss, START, absolute_sigma=True), expected)


def test_a_weighted_mean_of_known_errors_is_refused(errors):
    with pytest.raises(ValueError, match=r"reduced chi-square would be .*kind='chi_square'"):
        errors(
            lambda p: functional.mse_loss(decay(p), UNEVEN, weight=DEVIATIONS**-2),
            START,
            absolute_sigma=True,
        )


def test_hubers_loss_by_hand_is_refused_and_has_a_sandwich(errors):
    def terms(p, width=0.02):
        r = misfit(p)
        return torch.where(r.abs() < width, r**2 / 2, width * (r.abs() - width / 2))

    with pytest.raises(ValueError, match="kind='sandwich'"):
        errors(lambda p: terms(p).sum(), START)
    x = torchqn.minimize(lambda p: terms(p).sum(), START, "LevenbergMarquardt").x
    inverse = torch.func.hessian(lambda p: terms(p).sum())(x).inverse()
    expected = (torch.func.jacrev(terms)(x) @ inverse).norm(dim=0)
    assert_same(errors(lambda p: terms(p).sum(), START, kind="sandwich"), expected)


@pytest.mark.parametrize(
    "function",
    [
        lambda p: misfit(p).square().sum() + 0.01 * p[:2].square().sum(),
        lambda p: misfit(p).square().sum() + 0.01 * (p * torch.tensor([1, 1, 0])).square().sum(),
        lambda p: misfit(p).square().sum() + 0.01 * (p[0] ** 2 + (p[1] - 0) ** 2),
        lambda p: misfit(p).square().sum() + (0.1 * torch.eye(3)[:2].to(p) @ p).square().sum(),
        lambda p: torch.cat([misfit(p), 0.1 * p[:2]]),
    ],
)
def test_a_penalty_on_some_values_is_no_observation(errors, function):
    expected = errors_of_residuals(
        lambda p: torch.cat([misfit(p), 0.1 * p[:2]]), START, penalty_rows=2
    )
    assert_same(errors(function, START), expected)


def test_a_point_at_the_origin_is_an_observation():
    y = torch.cat([TIMES[:1], 2 * TIMES[1:8] + noise(7)])
    expected = errors_of_residuals(lambda p: p[0] + p[1] * TIMES[:8] - y, [0, 0])

    def loop(p):
        return sum((p[0] + p[1] * t - own) ** 2 for t, own in zip(TIMES[:8], y, strict=True))

    assert_same(by_the_class(loop, [0, 0]), expected)


def test_a_masked_measurement_of_a_parameter_is_no_observation():
    keep, start = torch.arange(40) % 4 == 0, [0] * 40
    expected = errors_of_residuals(lambda u: torch.cat([(u - DATA)[keep], u.diff()]), start)
    assert_same(by_the_class(lambda u: (keep * (u - DATA), u.diff()), start), expected)


def test_likelihoods_that_are_not_convex_have_the_inverse_hessian(errors):
    y = 1 + 2 * TIMES + noise(40, 0.3)
    counts = NegativeBinomial(3.0, logits=X[:, 0] / 2).sample()
    sample = 3 + noise(50, 2)
    for loss, start in [
        (lambda p: -Normal(p[0] + p[1] * TIMES, p[2].exp()).log_prob(y).sum(), [0, 0, 0]),
        (
            lambda p: (
                -NegativeBinomial(p[2].exp(), logits=p[0] + p[1] * X[:, 0]).log_prob(counts).sum()
            ),
            [0, 0, 0],
        ),
        (
            lambda p: -((-(((sample - p[0]) / p[1]) ** 2) / 2).exp() / p[1].abs()).log().sum(),
            [2, 3],
        ),
    ]:
        x = torchqn.minimize(loss, start, "Newton").x
        assert_same(errors(loss, start), hessian_errors(loss, x))


def test_garch_has_the_published_errors(data):
    """Fiorentini, Calzolari and Panattoni (1996)."""
    returns = torch.tensor(np.loadtxt(data("dem_gbp.txt")))
    lags = torch.arange(len(returns))

    def loss(p):
        mean, constant, alpha, beta = p
        squares = (returns - mean) ** 2
        first = squares.mean()
        inputs = constant + alpha * torch.cat([first[None], squares[:-1]])
        # The recursion h[t] = inputs[t] + beta h[t - 1], as a convolution.
        size = 2 * len(lags)
        spectrum = torch.fft.rfft(inputs, size) * torch.fft.rfft(beta**lags, size)
        variances = torch.fft.irfft(spectrum)[: len(lags)] + first * beta ** (lags + 1)
        return (variances.log() + squares / variances).sum() / 2

    bounds = torch.tensor([-1, 1e-6, 0, 0.1]), torch.tensor([1, 1, 1, 0.999])
    result = torchqn.minimize(loss, [0, 0.05, 0.1, 0.7], bounds=bounds)
    assert_same(result.x, torch.tensor([-0.00619041, 0.0107613, 0.153134, 0.805974]).double())
    expected = torch.tensor([0.00846212, 0.00285271, 0.0265228, 0.0335527]).double()
    assert_same(result.standard_errors(), expected)


def test_a_poisson_process_has_the_same_errors_in_a_batch():
    events = torch.rand(6, 400, dtype=torch.float64).sqrt()

    def loss(p, times):
        integral = (p[..., 0].exp() * p[..., 1].expm1()) / p[..., 1]
        return integral - (p[..., :1] + p[..., 1:] * times).sum(-1)

    starts = torch.tensor([5.0, 1]).double().expand(6, 2)
    result = torchqn.minimize_batch(loss, starts, (events,), method="LevenbergMarquardt")
    for x, own, times in zip(result.x, result.standard_errors(), events, strict=True):
        assert_same(own, hessian_errors(lambda p, times=times: loss(p, times), x))
        assert_same(own, by_the_class(lambda p, times=times: loss(p, times), [5, 1]))


@pytest.mark.parametrize("row", [0, 2999])
def test_lifetimes_are_fitted_in_any_order(row):
    times = torch.empty(3000, 200, dtype=torch.float64).exponential_()
    times[row] *= 100
    result = torchqn.minimize_batch(
        lambda p, t: (t / p + p.log()).sum(1),
        torch.ones(3000, 1, dtype=torch.float64),
        (times,),
        method="LevenbergMarquardt",
    )
    means = times.mean(1, keepdim=True)
    assert_same(result.x, means)
    assert_same(result.standard_errors(kind="likelihood"), means / 200**0.5)


def test_a_row_that_contradicts_the_likelihood_gets_nan_and_a_reason():
    counts = torch.poisson(torch.full((3, 300), 20.0)).double()
    counts[1] *= 50
    result = torchqn.minimize_batch(
        lambda p, y: (p.exp() - y * p).sum(1), torch.full((3, 1), 3.0).double(), (counts,)
    )
    with pytest.warns(UserWarning, match="1 fits get NaN .* row 1"):
        assert result.standard_errors().isnan().flatten().tolist() == [False, True, False]
    assert list(result.covariance_failures()) == [1]
    assert "kind='sandwich'" in result.covariance_failures()[1]
    assert result.covariance_failures(kind="sandwich") == {}


def test_a_hessian_that_is_not_positive_definite_is_named(errors):
    with pytest.raises(ValueError, match="not positive definite"):
        errors(lambda w: of_labels(torch.stack([w[0] + w[1], w[2], w[2]])), [0, 0, 0])


def test_each_kind_has_its_formula(errors):
    def loss(p):
        return misfit(p).square().sum()

    x = torchqn.minimize(misfit, START, "LevenbergMarquardt").x
    assert_same(errors(loss, START, kind="least_squares"), errors_of_residuals(misfit, START))
    assert_same(errors(loss, START, kind="chi_square"), errors_of_residuals(misfit, START, True))
    assert_same(errors(loss, START, kind="likelihood"), hessian_errors(loss, x))
    w = torchqn.minimize(of_labels, [0, 0, 0]).x
    twice = errors(lambda w: 2 * of_labels(w), [0, 0, 0], kind="chi_square")
    assert_same(twice, hessian_errors(of_labels, w))


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"kind": "chi2"}, "kind must be None or one of least_squares, .* got 'chi2'"),
        ({"kind": "sandwich", "absolute_sigma": True}, "one of the two"),
    ],
)
def test_a_question_without_sense_is_refused(errors, question, message):
    with pytest.raises(ValueError, match=message):
        errors(misfit, START, **question)


def test_the_summary_says_what_the_loss_was_read_as():
    result = torchqn.minimize(lambda w: of_labels(w, "mean"), [0, 0, 0])
    assert "read as: the mean of a negative log-likelihood" in result.summary()


@pytest.mark.parametrize("method", ["LBFGS", "LevenbergMarquardt"])
def test_data_that_have_changed_since_the_run_are_noticed(method):
    x = X.clone()
    result = torchqn.minimize(lambda w: functional.softplus(x @ w - LABELS).sum(), [0] * 3, method)
    x += 1
    with pytest.raises(ValueError, match="changed since"):
        result.covariance()


def test_a_pickled_fit_keeps_its_error_bars():
    single = torchqn.minimize(of_labels, [0, 0, 0], "LevenbergMarquardt")
    batch = torchqn.minimize_batch(
        lambda x: x - X[:5], torch.zeros(5, 1).double(), method="LevenbergMarquardt"
    )
    for result in (single, batch):
        copy = pickle.loads(pickle.dumps(result))
        assert torch.equal(copy.standard_errors(), result.standard_errors())
        with pytest.raises(ValueError, match="not saved with a result"):
            copy.covariance(kind="sandwich")


def test_half_of_chi_square_is_never_taken_for_the_whole(errors):
    t = torch.linspace(0, 5, 500).double()
    deviations = 0.01 + 0.005 * t
    y = decay((3, 0.8, 0.5), t) + deviations * noise(500)
    expected = errors_of_residuals(lambda p: (decay(p, t) - y) / deviations, START, True)

    def half(p):
        return 0.5 * ((decay(p, t) - y) / deviations).square().sum()

    assert_same(errors(half, START, absolute_sigma=True), expected)
    with pytest.raises(ValueError, match="kind='likelihood'"):
        errors(
            lambda p: ((decay(p, t) - y) ** 2 / (2 * deviations**2)).sum(),
            START,
            absolute_sigma=True,
        )


def test_twice_a_likelihood_is_refused(errors):
    with pytest.raises(ValueError, match="kind='chi_square'"):
        errors(lambda w: 2 * of_labels(w), [0, 0, 0])


def density(r, width=1):
    return (-((r / width) ** 2) / 2).exp() / width


PEAKS = noise(200) + 4 * LABELS
OTHER_LIKELIHOODS = {
    "known widths": (
        lambda p: -(density(PEAKS - p[0]) + density(PEAKS - p[1])).log().sum(),
        [0, 3],
    ),
    "prior": (lambda w: of_labels(w) - Normal(0, 1.2).log_prob(w).sum(), [0, 0, 0]),
    "product": (lambda w: -((2 * LABELS - 1) * (X @ w)).sigmoid().prod().log(), [0, 0, 0]),
    "censored": (lambda w: ((z := X @ w).logcumsumexp(0) - z)[LABELS > 0].sum(), [0, 0, 0]),
}


@pytest.mark.parametrize("name", OTHER_LIKELIHOODS)
def test_a_likelihood_that_looks_like_another_loss_has_the_inverse_hessian(name):
    loss, start = OTHER_LIKELIHOODS[name]
    for method in ("LevenbergMarquardt", "BFGS"):
        result = torchqn.minimize(loss, start, method)
        assert_same(result.standard_errors(), hessian_errors(loss, result.x))


def test_a_mean_may_be_masked_or_lie_under_a_function(errors):
    keep, y = (torch.arange(200) % 3 > 0).double(), X.sum(1) + noise(200, seed=1)

    def of_kept(w):
        return (keep * of_labels(w, "none")).sum()

    def profiled(p):
        return p[3] + functional.mse_loss(X @ p[:3], y) / (2 * p[3]).exp() / 2

    x = torchqn.minimize(of_kept, [0] * 3).x
    assert_same(errors(lambda w: of_kept(w) / keep.sum(), [0] * 3), hessian_errors(of_kept, x))
    x = torchqn.minimize(profiled, [0] * 4).x
    assert_same(errors(profiled, [0] * 4), hessian_errors(profiled, x) / 200**0.5)


def test_a_sandwich_needs_whole_terms(errors):
    def with_picks(w):
        return functional.softplus(X @ w).sum() - (X @ w)[LABELS > 0].sum()

    expected = errors(of_labels, [0] * 3, kind="sandwich")
    assert_same(errors(with_picks, [0] * 3, kind="sandwich"), expected)
    counts, design = torch.poisson((1 + X[:, 0] / 2).exp()), functional.pad(X, (0, 1), value=1)
    with pytest.raises(ValueError, match="summed apart"):
        errors(lambda w: (design @ w).exp().sum() - counts @ design @ w, [0] * 4, kind="sandwich")


@pytest.mark.parametrize("method", ["LevenbergMarquardt", "BFGS"])
def test_weight_decay_is_a_prior(method):
    result = torchqn.minimize(of_labels, [0] * 3, method, weight_decay=5)
    expected = hessian_errors(lambda w: of_labels(w) + 2.5 * w @ w, result.x)
    assert_same(result.standard_errors(), expected)


def test_an_effective_variance_goes_into_the_residuals(errors):
    t, y = TIMES + noise(40, 0.3), 1 + 2 * TIMES + noise(40, 0.5, seed=1)

    def variances(p):
        return 0.25 + (p[1] * torch.full_like(t, 0.3)) ** 2

    expected = errors_of_residuals(
        lambda p: (p[0] + p[1] * t - y) / variances(p).sqrt(), [0, 1], True
    )
    actual = errors(
        lambda p: ((p[0] + p[1] * t - y) ** 2 / variances(p)).sum(), [0, 1], absolute_sigma=True
    )
    assert_same(actual, expected)


def test_a_narrow_peak_on_a_flat_background_has_error_bars():
    events = torch.cat([5 + noise(100, 0.1), 10 * torch.rand(400).double()])

    def loss(p):
        return -(0.08 * density(events - p[0], 0.1) + 0.08).log().sum()

    result = torchqn.minimize(loss, [5.05], "LevenbergMarquardt")
    assert_same(result.standard_errors(), hessian_errors(loss, result.x))
