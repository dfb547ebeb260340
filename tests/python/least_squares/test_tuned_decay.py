"""LevenbergMarquardt sets its own weight decay."""

import copy

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss
from torch.testing import assert_close

import torchqn
from fits import fitted, noise
from problems import assert_same_state, flat, variable
from support import networks

X, X_NEW = noise((200, 3)), noise((1000, 3), seed=1)


def truth(x):
    return (x[:, :1] * x[:, 1:2]).tanh() + x[:, 2:] / 2


Y, Y_NEW = truth(X) + noise((200, 1), 0.3, seed=2), truth(X_NEW) + noise((1000, 1), 0.3, seed=3)


def network(dtype=torch.float64):
    torch.manual_seed(0)
    return networks.perceptron((3, 40, 1)).to(dtype)


def tuned(net, loss=mse_loss, **options):
    dtype = next(net.parameters()).dtype
    x, y = X.to(dtype), Y.to(dtype)
    return fitted(net.parameters(), lambda: loss(net(x), y), tune_weight_decay=True, **options)


@pytest.mark.parametrize("solver", ["dense", "low_rank"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_network_finds_the_noise_and_ends_by_itself(dtype, solver):
    net = network(dtype)
    optimizer = tuned(net, solver=solver)
    report, x = optimizer.report, X_NEW.to(dtype)
    assert report.converged
    assert report.iterations < 100
    assert report.noise == pytest.approx(0.3, rel=0.15)
    assert mse_loss(net(x), Y_NEW).sqrt() < 0.4
    band = optimizer.standard_errors(lambda: net(x), noise=True)
    assert 0.9 < ((net(x) - Y_NEW).abs() < 1.96 * band).double().mean() < 0.98
    optimizer.step(lambda: mse_loss(net(X.to(dtype)), Y.to(dtype)))
    assert optimizer.report.iterations == 0
    assert optimizer.report.weight_decay == report.weight_decay


def test_a_plain_run_that_fits_the_noise_says_so():
    net = network()
    optimizer = fitted(net.parameters(), lambda: mse_loss(net(X), Y), max_iter=40)
    assert mse_loss(net(X_NEW), Y_NEW).sqrt() > 0.5
    assert "tune_weight_decay" in optimizer.report.message
    assert optimizer.report.noise is None
    small = networks.perceptron((3, 5, 1)).double()
    optimizer = fitted(small.parameters(), lambda: mse_loss(small(X), Y), max_iter=12)
    assert "raise max_iter" in optimizer.report.message


@pytest.mark.parametrize(("rows", "columns"), [(200, 30), (60, 80)])
@pytest.mark.parametrize(("solver", "tolerance"), [("dense", 0.02), ("low_rank", 0.1)])
def test_a_linear_model_has_the_ridge_formulas(rows, columns, solver, tolerance):
    x = noise((rows, columns)) / torch.arange(1, columns + 1)
    y, w = x @ noise(columns, seed=1) + noise(rows, 0.2, seed=2), variable(*[0] * columns)
    optimizer = fitted([w], lambda: x @ w - y, tune_weight_decay=True, solver=solver)
    report = optimizer.report
    inverse = (x.T @ x + report.weight_decay / 2 * torch.eye(columns)).inverse()
    assert report.converged
    assert report.effective_parameters == pytest.approx(
        (x @ inverse @ x.T).trace().item(), rel=tolerance
    )
    assert ((w - inverse @ x.T @ y).abs() < 0.1 * optimizer.standard_errors()).all()
    assert_close(optimizer.covariance(), report.noise**2 * inverse)


@pytest.mark.parametrize(
    ("loss", "unit"),
    [
        (lambda u, y: (u - y).square().sum(), 1),
        (lambda u, y: mse_loss(2**20 * u, 2**20 * y), 2**20),
        (lambda u, y: mse_loss(u / 2**20, y / 2**20), 2**-20),
        (lambda u, y: ((u - y)[:50] / 4, (u - y)[50:] / 4), 1),
    ],
)
def test_the_scale_and_the_spelling_of_the_loss_change_nothing(loss, unit):
    net, other = network(), network()
    expected, report = tuned(net).report, tuned(other, loss).report
    assert_close(flat(other.parameters()), flat(net.parameters()), rtol=0, atol=1e-5)
    assert report.noise == pytest.approx(unit * expected.noise, rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1000])
def test_chunks_and_checkpoints_change_no_bit(unit):
    whole, net = network(), network()
    expected = tuned(whole, lambda u, y: mse_loss(u, unit * y))
    optimizer = torchqn.LevenbergMarquardt(net.parameters(), max_iter=1, tune_weight_decay=True)
    for _ in range(expected.report.iterations + 2):
        state = copy.deepcopy(optimizer.state_dict())
        optimizer = torchqn.LevenbergMarquardt(net.parameters())
        optimizer.load_state_dict(state)
        optimizer.step(lambda: mse_loss(net(X), unit * Y))
    assert torch.equal(flat(net.parameters()), flat(whole.parameters()))
    assert optimizer.report.message == expected.report.message
    assert optimizer.report.noise == expected.report.noise


def test_exact_data_are_not_taken_for_noise():
    x = torch.linspace(-1, 1, 200).double()[:, None]
    net = networks.perceptron((1, 20, 20, 1)).double()
    fitted(net.parameters(), lambda: net(x) - (15 * x).sin(), tune_weight_decay=True, max_iter=150)
    assert (net(x[1:] - 0.005) - (15 * (x[1:] - 0.005)).sin()).abs().max() < 1e-3


def test_pure_noise_leaves_a_model_with_next_to_no_parameters():
    net, y = network(), noise((200, 1), seed=5)
    optimizer = fitted(net.parameters(), lambda: mse_loss(net(X), y), tune_weight_decay=True)
    assert optimizer.report.converged
    assert net(X_NEW).std() < 0.2


@pytest.mark.parametrize("option", [{"weight_decay": 0.1}, {"scaling": True}])
def test_options_that_contradict_it_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        tuned(network(), **option)


def test_a_likelihood_is_refused_before_anything_moves():
    net = network()
    optimizer = torchqn.LevenbergMarquardt(net.parameters(), tune_weight_decay=True)
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(ValueError, match="needs a loss that is a sum of squares"):
        optimizer.step(lambda: binary_cross_entropy_with_logits(net(X), Y.sigmoid()))
    assert_same_state(optimizer.state_dict(), before)


@pytest.mark.parametrize("deviation", [0, 0.05])
def test_a_wave_that_the_network_cannot_yet_follow_is_no_noise(deviation):
    x = torch.linspace(-1, 1, 200).double()[:, None]
    net, y = networks.perceptron((1, 16, 16, 1)).double(), (20 * x).sin()
    data = y + noise((200, 1), deviation)
    fitted(net.parameters(), lambda: net(x) - data, tune_weight_decay=True, max_iter=200)
    assert (net(x) - y).square().mean().sqrt() < 1e-4 + 0.7 * deviation


def test_repeated_rows_count_once():
    net = network()
    x, y = X.repeat(3, 1), Y.repeat(3, 1)
    optimizer = fitted(net.parameters(), lambda: mse_loss(net(x), y), tune_weight_decay=True)
    assert optimizer.report.noise == pytest.approx(0.3, rel=0.15)
    assert mse_loss(net(X_NEW), Y_NEW).sqrt() < 0.4


@pytest.mark.parametrize("solver", ["dense", "low_rank"])
@pytest.mark.parametrize(("unit", "offset"), [(1e-3, 0), (30, 0), (1e5, 0), (10, 300)])
def test_targets_in_other_units_are_fitted_as_well(unit, offset, solver):
    net = network()
    optimizer = tuned(net, lambda u, y: mse_loss(u, unit * y + offset), solver=solver)
    assert optimizer.report.converged
    assert optimizer.report.noise == pytest.approx(0.3 * unit, rel=0.15)
    errors = net(X_NEW) - (unit * Y_NEW + offset)
    assert errors.square().mean().sqrt() < 0.4 * unit
    band = optimizer.standard_errors(lambda: net(X_NEW), noise=True)
    assert 0.88 < (errors.abs() < 1.96 * band).double().mean() < 0.98
