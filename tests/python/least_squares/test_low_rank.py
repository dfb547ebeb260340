"""LevenbergMarquardt's low-rank solver, against dense algebra, and the choice between solvers."""

import copy
import signal
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from dense_steps import OwnProduct, dense_jacobian
from fits import assert_agrees, decay, decay_data, dense_fit, fitted, noise
from problems import OperatorCount, assert_same_state, flat, variable
from support import equations, networks
from torchqn import LevenbergMarquardt

LowRank = partial(LevenbergMarquardt, solver="low_rank")


def rank_of(optimizer):
    """Of the last low-rank step, or 0 if there was none."""
    return state_of(optimizer)["solver_rank"]


def state_of(optimizer):
    return optimizer.state_dict()["state"][0]


def surface(points=300, width=16, dtype=torch.float64):
    """The parameters and the residuals of a network with two outputs."""
    torch.manual_seed(0)
    net = networks.perceptron((2, width, width, 2)).to(dtype)
    x = 2 * torch.rand(points, 2, dtype=dtype) - 1
    return [*net.parameters()], lambda: net(x) - (2 * x).sin() * x.flip(1)


def linear_system(singular_values, rows):
    """Residuals that are zero at the solution, which is also returned."""
    torch.manual_seed(0)
    size = len(singular_values)
    left, right = (torch.linalg.qr(noise((own, size), seed=own))[0] for own in (rows, size))
    layer = torch.nn.Linear(size, 1, bias=False).double()
    matrix, solution = left * singular_values @ right, noise(size, seed=1)
    data = matrix @ solution
    return layer.weight, lambda: layer(matrix)[:, 0] - data, solution


@pytest.mark.parametrize("scaling", [False, True])
@pytest.mark.parametrize("weight_decay", [0, 1e-2])
@pytest.mark.parametrize("share", [1e-3, 1e-6, 1e-10])
def test_a_step_gains_nearly_all_that_the_dense_step_does(share, weight_decay, scaling):
    params, residuals = surface()
    values, jacobian = dense_jacobian(params, lambda: [residuals()])
    start = flat(params)
    matrix = jacobian.T @ jacobian + weight_decay / 2 * torch.eye(len(start))
    slopes = jacobian.T @ values + weight_decay / 2 * start
    scales = matrix.diag() if scaling else torch.ones_like(start)
    matrix += share * (matrix.diag() / scales).sum() * scales.diag()
    best = -torch.linalg.solve(matrix, slopes)

    lr = 1e-4 / best.norm().item()
    options = {"initial_damping": share, "scaling": scaling, "weight_decay": weight_decay}
    optimizer = LowRank(params, lr, max_iter=1, **options)
    optimizer.step(lambda: residuals().square().sum())
    miss = (flat(params) - start) / lr - best
    assert miss @ matrix @ miss < 0.1 * best @ matrix @ best
    assert 0 < rank_of(optimizer) < len(start)


def test_the_rank_follows_the_damping():
    def rank_at(share):
        params, residuals = surface(width=32)
        optimizer = LowRank(params, 1e-6, max_iter=1, initial_damping=share)
        optimizer.step(residuals)
        return rank_of(optimizer)

    assert rank_at(1e-2) < rank_at(1e-6) < rank_at(1e-12) < 600


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fit_agrees_with_scipy(dtype):
    p, data = variable(1, 1, 0, dtype=dtype), decay_data()
    optimizer = fitted([p], lambda: (decay(p) - data).to(dtype), solver="low_rank")
    assert_agrees(optimizer, dense_fit(lambda x: decay(x) - data, [1.0, 1.0, 0.0]))
    assert rank_of(optimizer) == 3


LOSSES = {
    "squares": (torch.float64, lambda r, _: r.square().mean()),
    "float32": (torch.float32, lambda r, _: r.square().mean()),
    "Huber": (
        torch.float64,
        lambda r, _: torch.nn.functional.huber_loss(r, 0 * r.detach(), delta=1e-2),
    ),
    "a penalty": (torch.float64, lambda r, p: r.square().mean() + 1e-7 * p[2].square().sum()),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_network_trains_as_with_the_dense_solver(name):
    dtype, loss = LOSSES[name]

    def train(solver, iterations):
        params, residuals = surface(dtype=dtype)
        optimizer = fitted(
            params, lambda: loss(residuals(), params), solver=solver, max_iter=iterations
        )
        assert (rank_of(optimizer) > 0) == (solver == "low_rank")
        return optimizer.report.loss

    assert train("low_rank", 25) < train("dense", 20) < 1e-4


def test_directions_far_below_the_root_of_the_precision_are_found():
    """The products of rows with each other lose singular values below 1e-8 of the largest."""
    weight, residuals, solution = linear_system(torch.logspace(0, -11, 150).double(), 400)
    optimizer = LowRank([weight], max_iter=150, tolerance_grad=0, tolerance_change=0, scaling=False)
    optimizer.step(residuals)
    assert state_of(optimizer)["solver_draws"] >= optimizer.report.iterations - 1 > 0
    assert not state_of(optimizer)["has_lost_digits"]
    assert_close(weight[0], solution, rtol=0, atol=1e-3)


def test_a_damping_below_the_rounding_does_not_take_a_block_for_each_pivot():
    problem = equations.poisson(0, width=32, depth=2, count=2000)
    optimizer = LowRank(problem.params, max_iter=1, max_eval=2, initial_damping=1e-26)
    with OperatorCount() as count:
        optimizer.step(problem.loss)
    # The solver draws over 1,000 pivots here, and each block of them takes a factorisation.
    assert 0 < count.of("linalg_qr", "geqrf", "linalg_cholesky_ex", "linalg_eigh") < 60


@pytest.mark.parametrize(("limit", "restarts"), [(2**32, False), (2**20, True)])
def test_a_spectrum_that_does_not_fall_is_solved(limit, restarts):
    weight, residuals, solution = linear_system(torch.linspace(1, 0.03, 250).double(), 300)
    optimizer = LowRank([weight], max_iter=100, max_dense_bytes=limit)
    ranks = []
    optimizer.callback = lambda _: ranks.append(rank_of(optimizer))
    optimizer.step(residuals)
    assert optimizer.report.converged
    # A subspace that cannot hold the whole spectrum has to start again.
    assert (max(ranks) < 200) == restarts
    assert_close(weight[0], solution, rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("ignore:torchqn.*stopped")
@pytest.mark.parametrize(("tolerance", "iterations"), [(1e-3, 10), (None, 40)])
def test_short_steps_in_a_small_subspace_are_not_taken_for_convergence(tolerance, iterations):
    weight, residuals, solution = linear_system(torch.logspace(0, -5, 120).double(), 150)
    options = {"tolerance_change": tolerance, "max_dense_bytes": 1, "initial_damping": 1e-14}
    optimizer = LowRank([weight], max_iter=iterations, **options)
    optimizer.step(residuals)
    assert rank_of(optimizer) <= 8
    assert (weight[0] - solution).norm() > 1
    assert not optimizer.report.converged


@pytest.mark.parametrize(
    ("points", "width", "is_low_rank"), [(200, 64, False), (3000, 16, False), (1500, 48, True)]
)
def test_auto_takes_the_dense_solver_where_one_size_is_small(points, width, is_low_rank):
    params, residuals = surface(points, width)
    assert (rank_of(fitted(params, residuals, max_iter=2)) > 0) == is_low_rank


def test_a_tiny_loss_that_is_still_falling_has_not_converged():
    weight, residuals, _ = linear_system(torch.logspace(0, -11, 150).double(), 400)
    optimizer = fitted([weight], residuals, solver="low_rank", scaling=False, max_iter=100)
    assert optimizer.report.loss < 1e-24


def test_auto_goes_over_to_the_dense_solver_once_the_rank_is_high():
    weight, residuals, _ = linear_system(torch.linspace(1, 0.5, 600).double(), 700)
    optimizer = LevenbergMarquardt([weight], max_iter=1)
    for _ in range(2):
        optimizer.step(residuals)
        assert optimizer.report.iterations == 1
        assert state_of(optimizer)["solver_draws"] == 1


def test_a_graph_with_no_factors_takes_products_and_says_so():
    problem = equations.antiderivative(0)
    optimizer, first = LevenbergMarquardt(problem.params, max_iter=8), problem.loss().item()
    with pytest.warns(UserWarning, match="products with the Jacobian"), OperatorCount() as count:
        optimizer.step(problem.loss)
    with OperatorCount() as of_gradient:
        problem.loss().backward()
    assert set(optimizer.jacobian_methods()) == {"products"}
    assert count.of("tanh_backward") < 8 * 150 * of_gradient.of("tanh_backward")
    assert optimizer.report.loss < 0.1 * first


def test_products_give_the_dense_fit_and_its_covariance():
    x, weight = noise((6000, 40)), torch.zeros(1, 40, dtype=torch.float64, requires_grad=True)
    data = x.sum(1) + noise(6000, 0.1, seed=1)
    optimizer = LowRank([weight], max_iter=100, max_dense_bytes=400_000)
    optimizer.step(lambda: OwnProduct.apply(x, weight)[:, 0] - data)
    assert optimizer.jacobian_methods() == ["products"]
    assert_agrees(optimizer, dense_fit(lambda own: x @ own - data, [0.0] * 40))


def test_covariance_says_what_it_would_need():
    params, residuals = surface(1000, 32)
    optimizer = fitted(params, residuals, max_iter=1, max_dense_bytes=2**23)
    with pytest.raises(ValueError, match=r"covariance.*1218 by 1218.*max_dense_bytes=8388608"):
        optimizer.covariance()


@pytest.mark.parametrize("limit", [2**32, 2**18])
def test_a_resumed_run_changes_no_bit_and_leaves_torchs_generator_alone(limit):
    (whole, residuals), (parts, own_residuals) = surface(), surface()
    make = partial(LowRank, max_dense_bytes=limit, initial_damping=1e-7)
    reference, random_state, saved = make(whole, max_iter=6), torch.get_rng_state(), None
    reference.step(residuals)
    for _ in range(6):
        optimizer = make(parts, max_iter=1)
        if saved:
            optimizer.load_state_dict(saved)
        optimizer.step(own_residuals)
        saved = copy.deepcopy(optimizer.state_dict())
    assert_same_state(parts, whole)
    assert rank_of(optimizer) == rank_of(reference)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_two_threads_take_the_same_step():
    def after_a_step(threads):
        params, residuals = surface(1000)
        torch.set_num_threads(threads)
        fitted(params, residuals, solver="low_rank", max_iter=1, corrections=0)
        return flat(params)

    usual = torch.get_num_threads()
    try:
        assert_close(after_a_step(2), after_a_step(1), rtol=0, atol=1e-7)
    finally:
        torch.set_num_threads(usual)


def test_ctrl_c_is_heard_within_the_solve_and_loses_nothing():
    params, residuals = surface(4000, 64)
    optimizer, start = LowRank(params, max_iter=1, initial_damping=1e-30), flat(params)
    calls = []

    def interrupt(*_):
        raise KeyboardInterrupt

    def closure():
        calls.append(None)
        # Some seconds of the processor's time pass before the solver needs the closure again.
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.3)
        return residuals()

    usual = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(closure)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)
    assert len(calls) == 1
    assert torch.equal(flat(params), start)
