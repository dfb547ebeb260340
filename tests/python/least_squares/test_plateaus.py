"""Where a model has saturated, a fit claims no success. Weak values that have not are no fault."""

import pytest
import torch
from torch.testing import assert_close

import saturating_fits
import torchqn
from fits import TIMES, decay, decay_data, fitted, noise, peak
from problems import variable
from support import networks

pytestmark = pytest.mark.usefixtures("in_float64")

STEPS = torch.arange(27, dtype=torch.float64)


def logistic(p, data):
    return p[..., :1] / (1 + (-(p[..., 1:2] + p[..., 2:] * STEPS)).exp()) - data


def logistic_data(seed):
    return 1.1 * (1.2 * (STEPS - 16)).sigmoid() + noise(27, 0.1, seed)


def solve(kind, residuals, start):
    """Whether it has succeeded, and its values."""
    start = torch.tensor(start, dtype=torch.float64)
    if kind == "alone":
        result = torchqn.minimize(residuals, start, "LevenbergMarquardt")
        return result.success, result.x

    def one_row(x):
        assert x.isfinite().all()
        return torch.stack([residuals(x[0])])

    rows = torchqn.minimize_batch(one_row, start[None], method="LevenbergMarquardt")
    return bool(rows.success[0]), rows.x[0]


both = pytest.mark.parametrize("kind", ["alone", "in a batch"])


def test_a_careful_first_step_avoids_the_plateau_of_a_logistic_curve():
    data = torch.stack([logistic_data(seed) for seed in range(30)])
    rows = torchqn.minimize_batch(logistic, torch.ones(30, 3), (data,), method="LevenbergMarquardt")
    alone = [torchqn.minimize(logistic, [1, 1, 1], "LevenbergMarquardt", args=(y,)) for y in data]
    assert rows.success.all()
    assert all(own.success for own in alone)
    assert rows.fun.max() < 1
    assert_close(rows.fun, torch.tensor([own.fun for own in alone]))


@both
@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda p: logistic(p, logistic_data(0)), (1, 30, 5)),
        (lambda p: logistic(p, logistic_data(0)), (1, 900, 900)),
        (lambda p: decay(p) - decay_data(), (1, 1e5, 1)),
        (lambda p: peak(p, TIMES) + p[3] - peak((2, 2, 0.5), TIMES) - 1000, (1, 100, 1, 0)),
        (lambda p: p[0] * (TIMES - p[1]).relu() + p[2] - (TIMES - 2).relu(), (1, 8, 0)),
        (
            lambda p: p[0] * (p[1] * (TIMES - p[2])).sigmoid() + p[3] - TIMES,
            (1e30, -1e30, -1e30, 0),
        ),
    ],
    ids=[
        "saturated",
        "underflowed",
        "too fast",
        "a far peak over an offset",
        "a dead hinge",
        "all dead",
    ],
)
def test_a_start_on_a_plateau_is_no_success(kind, residuals, start):
    with pytest.warns(UserWarning, match="on a plateau"):
        assert not solve(kind, residuals, start)[0]


@both
@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda p: decay(p[:3] + p[3] * torch.tensor([0, 0, 1])) - decay_data(), (1, 1, 1, -3)),
        (lambda p: decay(p[:3] * p[3] ** torch.tensor([1, 0, 0])) - decay_data(), (1, 1, 1, 2)),
        (lambda p: p[0] + (p[1] ** 2 + 1) * TIMES - noise(40), (1, 0)),
        (lambda p: p[0] + p[1] * 1e-9 * TIMES - noise(40), (1, 1)),
        (
            lambda p: p[0] * (-1e6 * p[1] * TIMES).exp() + p[2] - 1e9 * (decay_data() - 0.5),
            (1e9, 1e-6, 0),
        ),
        (lambda p: p[0] / p[1] * TIMES - 3 * TIMES - noise(40), (1e9, 1e9)),
    ],
    ids=["a sum", "a product", "a square at zero", "tiny units", "mixed units", "a ratio"],
)
@pytest.mark.filterwarnings("ignore:torchqn.*(not depend on|ignore a param)")
def test_a_weak_direction_at_a_minimum_is_no_plateau(kind, residuals, start):
    assert solve(kind, residuals, start)[0]


@pytest.mark.filterwarnings("ignore:torchqn")
def test_a_network_that_is_a_constant_claims_no_success():
    x = torch.linspace(100, 200, 50)[:, None]
    y, messages = ((x - 150) / 10).sigmoid(), []
    for seed in range(12):
        torch.manual_seed(seed)
        net = networks.perceptron((1, 5, 1))
        report = fitted(net.parameters(), lambda f=net: f(x) - y, max_iter=100).report
        assert report.loss < 0.05 or not report.converged
        messages.append(report.message)
    assert any("plateau" in own for own in messages)


@pytest.mark.parametrize("offset", [0, 100])
def test_a_layer_of_dead_relus_is_no_success(offset):
    x = torch.linspace(-1, 1, 50)[:, None]
    net = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1))
    torch.nn.init.constant_(net[0].bias, -3)
    with pytest.warns(UserWarning, match="on a plateau"):
        assert not fitted(net.parameters(), lambda: net(x) - x - offset).report.converged


def test_an_idle_unit_in_a_network_that_fits_well_is_no_fault():
    x, net = torch.linspace(-1, 1, 50)[:, None], networks.perceptron((1, 2, 1))
    with torch.no_grad():
        net[0].bias[1] = 40
    y = (2 * x).tanh() + noise((50, 1), 0.01)
    assert fitted(net.parameters(), lambda: net(x) - y).report.converged


def test_a_plateau_is_reported_by_every_later_step_and_leaves_the_parameters():
    p = variable(1, 30, 5)
    optimizer = torchqn.LevenbergMarquardt([p], max_iter=100)
    with pytest.warns(UserWarning, match="on a plateau"):
        optimizer.step(lambda: logistic(p, logistic_data(0)))
    ended = p.detach().clone()
    optimizer.step(lambda: logistic(p, logistic_data(0)))
    assert (optimizer.report.status, torch.equal(p, ended)) == ("precision_limit", True)


def test_wampler5_is_fitted_without_a_warning(data):
    lines = data("nist_linear/Wampler5.dat").read_text().splitlines()[60:]
    y, x = torch.tensor([[float(own) for own in line.split()] for line in lines if line.strip()]).T
    powers = x[:, None] ** torch.arange(6)
    result = torchqn.minimize(lambda p: powers @ p - y, torch.zeros(6), "LevenbergMarquardt")
    assert result.success
    assert_close(result.x, torch.ones(6), atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("in_batch", [False, True])
def test_random_saturating_starts_give_no_false_claim(in_batch):
    runs = [saturating_fits.run(seed, in_batch) for seed in range(60)]
    assert [run.seed for run in runs if run.is_false] == []
    assert sum(run.agrees for run in runs) >= 0.7 * len(runs)


@pytest.mark.filterwarnings("ignore:torchqn")
def test_values_that_run_off_with_little_left_to_gain_have_not_converged():
    t = torch.linspace(0.1, 3, 16, dtype=torch.float64)
    concave = 25 - 0.3 * t - 0.02 * t**2 + 0.3 * (-1) ** torch.arange(16)

    def residuals(x):
        return x[..., :1] * (-x[..., 1:2] * t).exp() + x[..., 2:] - concave

    start = torch.tensor([[15.0, 1, 4]], dtype=torch.float64)
    for solve in (torchqn.minimize, torchqn.minimize_batch):
        assert not solve(residuals, start, method="LevenbergMarquardt", max_iter=5000).success
