"""Twenty likelihoods in random spellings, and how often error bars hold the truth."""

import random

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from likelihoods import LIKELIHOODS, cox, hessian_errors, survivors

# Each has the terms of the fits, and a factor. The first are right likelihoods, summed or means.
RIGHT = [
    lambda u, _: u.sum(1),
    lambda u, _: u.mean(1),
    lambda u, _: u.sum(1) / u.shape[1],
    lambda u, _: u.shape[1] * u.mean(1),
    lambda u, _: u @ torch.ones_like(u[0]),
    lambda u, _: -(-u).sum(1) + 7,
    lambda u, _: u[:, :50].sum(1) + u[:, 50:].sum(1),
    lambda u, _: u.unflatten(1, (-1, 10)).sum((1, 2)),
    lambda u, _: u.T.flip(0).sum(0),
    lambda u, _: (2 * u).sum(1) / 2,
]
SCALED = [
    lambda u, factor: factor * u.sum(1),
    lambda u, factor: (u / factor).sum(1),
    lambda u, factor: factor * u.mean(1) * u.shape[1],
]


def solved(loss, starts, data, seed):
    """By one of the ways in which error bars are found, for the first fit."""
    if seed % 3 == 0:
        return torchqn.minimize_batch(loss, starts, data, method="LevenbergMarquardt")
    first = [own[:1] for own in data]
    method = ("LevenbergMarquardt", "SSBroyden")[seed % 3 - 1]
    return torchqn.minimize(lambda p: loss(p, *first)[0], starts[:1], method)


@pytest.mark.filterwarnings("ignore:.*get NaN")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_any_spelling_has_the_dense_errors_or_is_refused(name, seed):
    model, choices = LIKELIHOODS[name], random.Random(f"{name}{seed}")
    torch.manual_seed(choices.randrange(2**31))
    x, y = model.simulate(2, choices.choice([100, 200, 400]))
    units = torch.tensor([10 ** choices.uniform(-1.5, 1.5) for _ in model.truth]).double()
    spelling = choices.choice(RIGHT if seed < 3 else SCALED)
    factor = 10 ** (choices.choice([-1, 1]) * choices.uniform(0.8, 3))
    result = solved(
        lambda p, *data: spelling(model.terms(p / units, *data), factor),
        model.starts(2) * units,
        (x, y),
        seed,
    )

    def terms(p):
        return model.terms(p[None] / units, x[:1], y[:1])[0]

    expected = hessian_errors(lambda p: terms(p).sum(), result.x[0])
    if seed < 3:
        assert_close(result.standard_errors()[0], expected, rtol=1e-5, atol=0)
    elif seed % 3 == 0:
        assert "kind='sandwich'" in result.covariance_failures()[0]
    else:
        with pytest.raises(ValueError, match="kind='sandwich'"):
            result.standard_errors()
    inverse = torch.autograd.functional.hessian(lambda p: terms(p).sum(), result.x[0]).inverse()
    sandwich = (
        torch.autograd.functional.jacobian(terms, result.x[0], vectorize=True) @ inverse
    ).norm(dim=0)
    assert_close(result.standard_errors(kind="sandwich")[0], sandwich, rtol=1e-3, atol=0)


def fit(loss, starts, *data):
    return torchqn.minimize_batch(loss, starts, data, method="LevenbergMarquardt")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:torchqn")
@pytest.mark.parametrize("points", [30, 200])
def test_fewer_than_one_right_likelihood_in_a_thousand_is_refused(points):
    refused = 0
    for model in LIKELIHOODS.values():
        result = fit(model.loss, model.starts(500), *model.simulate(500, points))
        refused += sum("bear out" in own for own in result.covariance_failures().values())
    assert refused < 10


def assert_holds_the_truth(values, truth, errors):
    """A fit without error bars counts as a miss."""
    shares = ((values - truth).abs() < errors).double().mean(0)
    assert ((shares > 0.64) & (shares < 0.72)).all(), shares


@pytest.mark.filterwarnings("ignore:.*get NaN")
@pytest.mark.parametrize("name", ["learned variance", "negative binomial", "mixture"])
def test_one_error_holds_the_truth_of_a_likelihood(name):
    model = LIKELIHOODS[name]
    result = fit(model.loss, 0.8 * model.starts(2000), *model.simulate(2000, 200))
    assert_holds_the_truth(result.x, model.starts(1), result.standard_errors())


def test_one_error_holds_the_truth_of_coxs_model():
    truth = torch.tensor([0.5, -0.3]).double()
    result = fit(cox, torch.zeros(2000, 2).double(), survivors(2000, 150, truth))
    assert_holds_the_truth(result.x, truth, result.standard_errors())


def test_one_error_holds_the_truth_by_the_sandwich_and_in_a_band():
    t, truth = torch.linspace(0, 3, 200).double(), torch.tensor([[3, 0.8]]).double()

    def curve(p, times=t):
        return p[:, :1] * (-p[:, 1:] * times).exp()

    def robust(p, y):
        r = (curve(p) - y).abs()
        return torch.where(r < 0.1, r**2 / 2, 0.1 * (r - 0.05)).sum(1)

    heavy = 0.03 * (1 + t) * torch.distributions.StudentT(3.0).sample((2000, 200))
    result = fit(robust, truth.expand(2000, 2), curve(truth) + heavy)
    assert_holds_the_truth(result.x, truth, result.standard_errors(kind="sandwich"))

    new = torch.tensor([0.5, 4]).double()
    data = curve(truth) + 0.1 * torch.randn(2000, 200)
    result = fit(lambda p, y: curve(p) - y, truth.expand(2000, 2), data)
    band = result.standard_errors(of=lambda p: curve(p, new))
    assert_holds_the_truth(curve(result.x, new), curve(truth, new), band)
    wide = result.standard_errors(of=lambda p: curve(p, new), noise=True)
    measured = curve(truth, new) + 0.1 * torch.randn(2000, 2)
    assert_holds_the_truth(curve(result.x, new), measured, wide)


@pytest.mark.parametrize("by_hand", [False, True])
def test_coxs_model_has_statsmodels_solution(by_hand):
    api = pytest.importorskip("statsmodels.api")
    x = survivors(1, 300, torch.tensor([0.5, -0.3, 0.1]).double())[0]
    expected = api.PHReg(torch.arange(300, 0, -1).numpy(), x.numpy()).fit()

    def loss(p):
        return ((z := x @ p).exp().cumsum(0).log() - z).sum() if by_hand else cox(p, x)

    result = torchqn.minimize(loss, [0, 0, 0], "LevenbergMarquardt")
    assert_close(result.x, torch.tensor(expected.params), rtol=0, atol=1e-5)
    assert_close(result.standard_errors(), torch.tensor(expected.bse), rtol=1e-4, atol=0)


def test_a_histogram_has_minuits_errors():
    iminuit = pytest.importorskip("iminuit")
    t = torch.linspace(0, 10, 50).double()

    def means(p):
        return p[0] * (-(((t - p[1]) / p[2]) ** 2) / 2).exp() + p[3]

    counts, start = torch.poisson(means((25, 4, 0.8, 1))), [20, 4.2, 1, 1.5]

    def loss(p):
        return (means(p) - counts * means(p).log()).sum()

    peer = iminuit.Minuit(lambda p: loss(torch.tensor(p)).item(), start)
    peer.errordef, peer.tol = peer.LIKELIHOOD, 1e-4
    result = torchqn.minimize(loss, start, "LevenbergMarquardt")
    expected = torch.tensor(list(peer.migrad().hesse().errors), dtype=torch.float64)
    assert_close(result.standard_errors(), expected, rtol=0.01, atol=0)


def peak_bytes(work):
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    events = sorted(profile.kineto_results.events(), key=lambda own: own.start_ns())
    return torch.tensor([own.nbytes() for own in events]).cumsum(0).max().item()


def histogram(bins):
    t = torch.linspace(-3, 3, bins).double()
    counts = torch.poisson(30 * (-(t**2) / 2).exp())
    return lambda p: -(counts * (p[0] * t - (p[1] + 1) * t**2).log_softmax(0)).sum()


def of_subjects(count):
    x = survivors(1, count, torch.tensor([0.5, -0.3]).double())[0]
    return lambda p: cox(p, x)


@pytest.mark.parametrize("make", [histogram, of_subjects])
def test_a_loss_that_couples_all_points_takes_linear_memory(make):
    def memory(loss):
        def work():
            result = torchqn.minimize(loss, [0, 0], "LevenbergMarquardt")
            assert_close(result.standard_errors(), hessian_errors(loss, result.x))

        return peak_bytes(work)

    assert memory(make(2000)) < 12 * memory(make(200))


@pytest.mark.filterwarnings("ignore:.*is slow")
def test_many_classes_keep_within_the_memory_limit():
    x, y = torch.randn(100, 3).double(), torch.arange(100)
    w = torch.zeros(3, 100, dtype=torch.float64, requires_grad=True)
    optimizer = torchqn.LevenbergMarquardt([w], max_iter=3, max_dense_bytes=2**26, weight_decay=1)

    def closure():
        return functional.cross_entropy(x @ w, y, reduction="sum")

    assert peak_bytes(lambda: optimizer.step(closure)) < 2**26
    assert closure() < 400
