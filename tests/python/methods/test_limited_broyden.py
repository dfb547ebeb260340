"""SSBroyden on a basis of gradients. The grids of the other files hold it to the common rules."""

import copy
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import textbook
import torchqn
from float32_sums import assert_exact_basis_products, assert_ssbroyden_resolves_clustered_curvatures
from problems import (
    Bowl,
    Quadratic,
    bowl,
    gradient,
    inverse_hessian,
    iterates,
    rosenbrock,
    train,
    variable,
)
from support import networks

START = torch.linspace(-1, 0.5, 40, dtype=torch.float64)


def limited(size, **options):
    return partial(torchqn.SSBroyden, history_size=size, **options)


def basis_and_matrix(optimizer):
    state = optimizer.state_dict()["state"]
    size = state[0]["basis_size"]
    rows = torch.cat([own["basis"][:size].reshape(size, -1) for own in state.values()], 1)
    return rows.double(), state[0]["matrix"][:size, :size]


@pytest.mark.parametrize("initial_scaling", [None, True])
@pytest.mark.parametrize(
    "rule", ["strong_wolfe", "wolfe", "armijo", "exact", "adaptive", "hybrid", None]
)
def test_until_the_basis_is_full_it_is_the_dense_method(rule, initial_scaling):
    options = {"line_search_fn": rule, "initial_scaling": initial_scaling}
    function = rosenbrock if rule in ("strong_wolfe", "wolfe", "armijo") else bowl
    dense, expected = iterates(torchqn.SSBroyden, function, START, 11, **options)
    ours, points = iterates(limited(6), function, START, 11, **options)
    assert_close(points, expected, rtol=0, atol=1e-9)
    assert_close(
        inverse_hessian(ours, 40),
        inverse_hessian(dense, 40),
        rtol=0,
        atol=1e-6 * dense.spectrum().largest,
    )
    assert_close(ours.spectrum(), dense.spectrum(), rtol=1e-6, atol=0)


def test_steps_at_different_rates_leave_the_span_and_are_still_the_dense_methods():
    results = []
    for size in (None, 10):
        problem = Bowl([(20,), (20,)])
        groups = [
            {"params": [own], "lr": lr} for own, lr in zip(problem.params, (0.5, 1), strict=True)
        ]
        train(
            torchqn.SSBroyden(groups, history_size=size, line_search_fn=None, max_iter=6),
            problem,
            1,
        )
        results.append(torch.cat(problem.params))
    assert_close(*results, rtol=0, atol=1e-10)


def test_after_compressions_each_update_is_the_textbooks_and_the_next_direction_is_kept():
    x = START.clone().requires_grad_()
    optimizer = limited(4)([x], max_iter=1)
    optimizer.step(lambda: rosenbrock(x))
    compressions = 0
    for _ in range(30):
        before, origin, size = (
            inverse_hessian(optimizer, 40),
            x.detach().clone(),
            len(basis_and_matrix(optimizer)[0]),
        )
        optimizer.step(lambda: rosenbrock(x))
        g = gradient(rosenbrock, x)
        s, y = x.detach() - origin, g - gradient(rosenbrock, origin)
        expected, actual = textbook.self_scaled(before, s, y, True), inverse_hessian(optimizer, 40)
        assert_close(actual @ torch.stack([g, y], 1), expected @ torch.stack([g, y], 1))
        if len(basis_and_matrix(optimizer)[0]) < size:
            compressions += 1
        else:
            assert_close(actual, expected)
    assert compressions >= 5


@pytest.mark.slow
def test_the_basis_stays_orthonormal_and_the_matrix_positive_over_20_000_iterations():
    size, curvatures = 300, torch.logspace(-5, 0, 300)
    x = torch.zeros(size, requires_grad=True)
    optimizer = limited(10)([x], max_iter=200, tolerance_grad=0, tolerance_change=0)
    while optimizer.report.total_iterations < 20_000:
        centre = torch.randn(size)

        def closure(centre=centre):
            error = x.detach() - centre
            x.grad = curvatures * (error + error**3)
            return curvatures @ (error**2 / 2 + error**4 / 4)

        first = optimizer.step(closure)
        assert optimizer.report.loss < first / 100
        rows, matrix = basis_and_matrix(optimizer)
        assert_close(rows @ rows.T, torch.eye(len(rows), dtype=torch.float64), rtol=0, atol=1e-5)
        assert torch.linalg.eigvalsh(matrix)[0] > 0
    assert optimizer.report.total_restarts == 0


def test_float32_rows_are_summed_in_float64(device):
    assert_exact_basis_products(800, device)
    assert_ssbroyden_resolves_clustered_curvatures(device)


def test_with_fewer_values_than_rows_it_stays_the_dense_method():
    expected = iterates(torchqn.SSBroyden, rosenbrock, START[:4], 20)[1]
    optimizer, points = iterates(limited(100), rosenbrock, START[:4], 20)
    assert_close(points, expected, rtol=0, atol=1e-7)
    assert len(basis_and_matrix(optimizer)[0]) == 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_that_add_no_direction_add_no_row(dtype):
    x = torch.tensor([-1.2, 1] * 20, dtype=dtype, requires_grad=True)
    optimizer = limited(5)([x], max_iter=100)
    assert train(optimizer, lambda: torch.vmap(rosenbrock)(x.view(20, 2)).sum(), 1).converged
    assert len(basis_and_matrix(optimizer)[0]) == 2


@pytest.mark.parametrize("history_dtype", [None, torch.bfloat16])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gradient_that_is_only_rounded_differently_adds_no_row(dtype, history_dtype):
    x = START.to(dtype, copy=True).requires_grad_()
    x.register_hook(lambda slope: slope * (1 + torch.finfo(dtype).eps * torch.randn_like(slope)))
    optimizer = limited(15, history_dtype=history_dtype)([x], max_iter=1)
    sizes = []
    for _ in range(10):
        optimizer.step(partial(rosenbrock, x))
        sizes.append(len(basis_and_matrix(optimizer)[0]))
    assert sizes == list(range(sizes[0], sizes[0] + 10))


def test_a_slight_change_of_the_closure_is_not_taken_for_rounding():
    x = START.clone().requires_grad_()
    optimizer = limited(15)([x], max_iter=5, line_search_fn="armijo")
    optimizer.step(partial(bowl, x))

    def changed(point):
        return (1 + 1e-10) * bowl(point)

    origin = x.detach().clone()
    expected = -optimizer.inverse_hessian_product(gradient(changed, origin))
    optimizer.param_groups[0].update(max_iter=1, line_search_fn=None)
    optimizer.step(partial(changed, x))
    assert_close(x.detach() - origin, expected, rtol=0, atol=1e-12 * expected.norm())


@pytest.mark.parametrize("size", [1, 2])
def test_the_least_history_is_still_far_better_than_steepest_descent(size):
    curvatures = torch.logspace(0, 3, 40, dtype=torch.float64)
    ours, plain = (
        iterates(make, lambda x: curvatures @ x**2, START, 200)[0].report.loss
        for make in (limited(size), torchqn.GradientDescent)
    )
    assert ours < plain / 100


def test_a_closure_may_draw_new_points_at_each_step():
    model = networks.perceptron((1, 16, 16, 1))
    optimizer = limited(10)(model.parameters(), max_iter=10)

    def error(points):
        return (model(points) - torch.sin(3 * points)).square().mean()

    for _ in range(40):
        optimizer.step(partial(error, 2 * torch.rand(200, 1) - 1))
    assert error(torch.linspace(-1, 1, 100)[:, None]) < 1e-5


@pytest.mark.parametrize(
    ("dtype", "history_dtype"),
    [(torch.float32, None), (torch.float64, None), (torch.float32, torch.bfloat16)],
)
def test_chunking_and_resuming_are_exact_across_compressions(dtype, history_dtype):
    make = limited(3, history_dtype=history_dtype)
    whole = iterates(make, rosenbrock, START.to(dtype), 25)[1]
    x = START.to(dtype, copy=True).requires_grad_()
    optimizer = make([x], max_iter=1, tolerance_grad=0, tolerance_change=0)
    for expected in whole[1:]:
        x, optimizer = copy.deepcopy((x, optimizer))
        optimizer.step(partial(rosenbrock, x))
        assert torch.equal(x, expected)


def test_it_holds_two_vectors_for_each_unit_of_history_and_allocates_none_between_compressions():
    problem = Quadratic(torch.logspace(-4, 0, 400_000))
    optimizer = limited(5)([problem.x])
    assert 2 * 5 < problem.vectors_allocated_by(optimizer) <= 2 * 5 + 8
    assert problem.vectors_allocated_by(optimizer) == 0


def test_an_iteration_reads_the_basis_twice_whatever_its_size():
    for size in (20, 50):
        x = START.repeat(5).requires_grad_()
        optimizer = limited(size)([x], max_iter=size, line_search_fn="armijo")
        optimizer.step(partial(rosenbrock, x))
        optimizer.param_groups[0]["max_iter"] = 10
        with torch.autograd.profiler.profile() as profile:
            optimizer.step(partial(rosenbrock, x))
        names = [event.name for event in profile.function_events]
        # The step's first direction takes a look at its gradient.
        assert [names.count(f"torchqn::{name}") for name in ("dots", "extend", "combine")] == [
            11,
            10,
            0,
        ]


def test_it_beats_lbfgs_on_a_small_fit_with_compressions():
    losses = []
    for kind in (torchqn.SSBroyden, torchqn.LBFGS):
        torch.manual_seed(0)
        model = networks.perceptron((2, 20, 20, 1))
        problem = networks.regression(
            model, networks.surface, networks.square_points(400), 200, "cpu"
        )
        losses.append(
            train(kind(problem.params, history_size=30, max_iter=500), problem.loss, 1).loss
        )
    assert losses[0] < losses[1] / 5


def test_its_options_are_checked_and_a_dense_refusal_names_them():
    with pytest.raises(ValueError, match="history_size=100"):
        torchqn.SSBroyden([torch.zeros(10**5, requires_grad=True)])
    with pytest.raises(ValueError, match="history_dtype needs a history_size"):
        torchqn.SSBroyden([variable(0)], history_dtype=torch.float32)
    with pytest.raises(ValueError, match="no wider"):
        limited(3)([variable(0, dtype=torch.float32)], history_dtype=torch.float64)


def test_the_size_may_change_between_steps():
    problem = Bowl([(30,)])
    optimizer = torchqn.SSBroyden(problem.params, max_iter=4)
    for optimizer.param_groups[0]["history_size"] in (None, 5, 1, None, 2):
        first = optimizer.step(problem)
        assert optimizer.report.loss < first


def test_minimize_takes_it():
    result = torchqn.minimize(
        bowl, torch.zeros(10**5, dtype=torch.float64), "SSBroyden", history_size=5
    )
    assert result.success
    assert_close(result.x, torch.ones_like(result.x), rtol=0, atol=1e-5)
