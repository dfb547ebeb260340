"""LevenbergMarquardt's likelihoods, bounds and solvers on each device, against dense algebra."""

import math
import os

import pytest
import torch
from scipy.optimize import lsq_linear
from torch.nn import functional
from torch.testing import assert_close

import simulated_device
import torchqn
from fits import TIMES, assert_agrees, decay, decay_data, dense_fit, fitted, noise
from papers.burgers import Burgers
from problems import gradient
from sparse_models import chain, shared_rate

X = noise((60, 3))
LIKELIHOODS = {
    "logistic": lambda z, x: functional.binary_cross_entropy_with_logits(
        z, (5 * x).sin().gt(0).to(z), reduction="sum"
    ),
    "Poisson": lambda z, x: (z.exp() - (3 * x).abs().round() * z).sum(),
    "softmax": lambda z, x: functional.cross_entropy(z, (5 * x).sin().argmax(1), reduction="sum"),
}


def assert_is_at_minimum(loss, w, covariance):
    """By Newton's method on the CPU, in standard deviations."""
    w = w.cpu()
    expected = torch.autograd.functional.hessian(loss, w).view(w.numel(), -1).inverse()
    slopes = gradient(loss, w).flatten()
    assert slopes @ expected @ slopes < 1e-6
    assert_close(covariance.cpu(), expected, rtol=0, atol=1e-5 * expected.max())


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_ends_at_its_minimum_with_newtons_curvature(name, device):
    def loss(w):
        x = X.to(w.device)
        return LIKELIHOODS[name](x @ w, x) + w.square().sum()

    result = torchqn.minimize(loss, torch.zeros(3, 3).to(X).to(device), "LevenbergMarquardt")
    assert result.success
    assert_is_at_minimum(loss, result.x, result.covariance())


def test_a_softmax_of_more_samples_than_one_call_of_eigh_takes(device):
    many = noise((33_000, 2))

    def loss(w):
        x = many.to(w.device)
        return LIKELIHOODS["softmax"](x @ w, x) + w.square().sum()

    result = torchqn.minimize(loss, torch.zeros(2, 2).to(X).to(device), "LevenbergMarquardt")
    assert_is_at_minimum(loss, result.x, result.covariance())


@pytest.mark.parametrize("solver", ["dense", "low_rank"])
def test_a_curve_agrees_with_scipy(solver, device):
    data = decay_data()
    p = torch.tensor([1.0, 1, 0]).to(data).to(device).requires_grad_()
    times, on_device = TIMES.to(device), data.to(device)
    optimizer = fitted([p], lambda: decay(p, times) - on_device, solver=solver)
    assert_agrees(optimizer, dense_fit(lambda x: decay(x) - data, [1.0, 1.0, 0.0]))


@pytest.mark.parametrize("solver", ["dense", "low_rank"])
def test_a_bounded_fit_agrees_with_scipy(solver, device):
    matrix, data = noise((80, 20)) + 1, noise(80, seed=1) + 3
    expected = torch.tensor(lsq_linear(matrix, data, (0, 0.3), "bvls").x)
    assert {0, 0.3} < set(expected.tolist())
    matrix, data = matrix.to(device), data.to(device)
    options = {"bounds": (0, 0.3), "solver": solver}
    result = torchqn.minimize(
        lambda x: matrix @ x - data, 0 * matrix[0], "LevenbergMarquardt", **options
    )
    assert result.success
    assert_close(result.x.cpu(), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("shape", [(700, 150), (150, 700)], ids=["primal", "dual"])
def test_qr_takes_over_where_the_normal_matrix_has_lost_its_digits(shape, device):
    left, _, right = torch.linalg.svd(noise(shape), full_matrices=False)
    values, coordinates = torch.logspace(0, -10, 150).double(), noise(150, seed=1)
    matrix = (left * values @ right).to(device)
    data = (left @ (values * coordinates)).to(device)
    x = torch.zeros_like(matrix[0]).requires_grad_()
    options = {"solver": "dense", "scaling": False, "initial_damping": 1e-17, "max_iter": 1}
    optimizer = fitted([x], lambda: matrix @ x - data, **options)
    assert optimizer.state_dict()["state"][0]["has_lost_digits"]
    # The damping leaves this much of each singular value's part of the data.
    damping = 1e-17 * values.square().sum()
    left_over = values * coordinates * damping / (values**2 + damping)
    assert optimizer.report.loss == pytest.approx(left_over.square().sum().item(), rel=0.5)


def test_a_batch_of_likelihoods_is_the_single_fits_and_a_bad_row_fails_alone(device):
    counts = torch.poisson(20 * decay((3, 0.8, 0.5)).expand(4, -1))
    counts[2, 0] = math.nan

    def losses(p, y):
        rates = decay(p.T[..., None], TIMES.to(p.device))
        return (rates - y * rates.log()).sum(1)

    starts = torch.tensor([50.0, 1, 10]).to(counts).expand(4, -1)
    with pytest.warns(UserWarning, match="non_finite"):
        result = torchqn.minimize_batch(
            losses, starts.to(device), (counts.to(device),), method="LevenbergMarquardt"
        )
    assert result.success.tolist() == [True, True, False, True]
    for row in (0, 1, 3):
        single = torchqn.minimize(
            lambda p, y=counts[row]: losses(p[None], y)[0], starts[0], "LevenbergMarquardt"
        )
        assert_close(result.x[row].cpu(), single.x, rtol=1e-4, atol=0)
        assert_close(result.covariance()[row].cpu(), single.covariance(), rtol=1e-3, atol=0)


def test_a_dense_iteration_of_a_network_takes_few_calls_and_waits(accelerator):
    """The network has 9,801 parameters, and its gradient takes 364 calls."""
    if accelerator.type != "test":
        pytest.skip("only the simulated device counts its calls")
    problem = Burgers(device=accelerator, count=600, width=56, depth=4)
    optimizer = torchqn.LevenbergMarquardt(
        problem.model.parameters(), solver="dense", max_iter=3, corrections=1
    )
    counts = []
    optimizer.callback = lambda _: counts.append(
        simulated_device.counts(os.environ["TORCHQN_TEST_DEVICE"])
    )
    optimizer.step(problem.loss)
    calls, waits = counts[2] - counts[1]
    assert 364 < calls <= 1500
    assert 0 < waits <= 10


@pytest.mark.parametrize(("width", "is_dense_on_device"), [(20, True), (56, False)])
def test_the_choice_of_solver_counts_launches_on_a_device(width, is_dense_on_device, accelerator):
    """The dense solver's few calls outweigh its arithmetic with 921 parameters, but not 6,609."""
    are_dense = []
    for place in ("cpu", accelerator):
        problem = Burgers(device=place, width=width)
        optimizer = torchqn.LevenbergMarquardt(problem.model.parameters(), max_iter=1)
        optimizer.step(problem.loss)
        are_dense.append(optimizer.state_dict()["state"][0]["solver_rank"] == 0)
    assert are_dense == [False, is_dense_on_device]


@pytest.mark.parametrize("make", [chain, shared_rate])
def test_a_sparse_fit_has_the_cpus_solution_and_errors(make, accelerator):
    found = []
    for place in ("cpu", accelerator):
        torch.manual_seed(0)
        params, residuals = make(device=place)
        optimizer = torchqn.LevenbergMarquardt(params, max_iter=50)
        optimizer.step(residuals)
        assert set(optimizer.jacobian_methods()) == {"sparse"}
        try:
            errors = optimizer.standard_errors(), optimizer.standard_errors(residuals)
        except ValueError as error:
            if "without Eigen" in str(error):
                pytest.skip("needs a build with Eigen")
            raise
        assert {own.device for own in errors} == {params[0].device}
        found.append([own.detach().cpu() for own in (*params, *errors)])
    torch.testing.assert_close(*found, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("values", [3, 300])
def test_a_solution_has_its_gradient_on_the_device(values, accelerator):
    size = torch.tensor(3.0, dtype=torch.float64).to(accelerator).requires_grad_()
    start = torch.zeros(2, values, dtype=torch.float64).to(accelerator)

    def losses(x):
        return ((x - 1).square() + size * x.square()).sum(-1)

    alone = torchqn.minimize(losses, start[0], differentiable=True).x
    together = torchqn.minimize_batch(losses, start, differentiable=True).x
    for x in (alone, together):
        assert torch.autograd.grad(x.mean(), size)[0].item() == pytest.approx(-1 / 16)
