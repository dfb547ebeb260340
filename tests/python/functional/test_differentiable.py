"""Gradients through the solutions of minimize and minimize_batch."""

import gc
import weakref

import pytest
import torch
from torch.autograd import grad, gradcheck
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from fits import TIMES, decay, decay_data, noise
from problems import DEFAULTS, variable

A, B = noise((12, 3)), noise(12, seed=1)
TIGHT = {"tolerance_grad": 1e-11, "tolerance_change": 0}
METHODS = [*DEFAULTS, "LevenbergMarquardt"]


def solution(function, start, method="LBFGS", **options):
    return torchqn.minimize(function, start, method, differentiable=True, **options).x


def check(function, *inputs):
    # A solution is not exact to the last digits, so the differences are wide ones.
    inputs = [own.clone().requires_grad_() for own in inputs]
    assert gradcheck(function, inputs, eps=1e-4, atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_the_gradient_of_a_likelihood(method):
    def solve(size, shift):
        def loss(w):
            return functional.softplus(A @ w + shift).sum() + size * (w - 1).square().sum()

        return solution(loss, [0, 0, 0], method, **TIGHT)

    check(solve, torch.tensor(0.7).double(), B[0])


@pytest.mark.parametrize("method", ["LBFGS", "LevenbergMarquardt"])
def test_a_value_on_its_bound_follows_the_bound(method):
    def solve(b, lower, upper):
        x = solution(lambda w: (A @ w - b).square().sum(), [0] * 3, method, bounds=(lower, upper))
        assert x[0] == lower[0]
        assert x[2] == upper[2]
        return x

    check(solve, B, torch.tensor([1.0, -9, -9]).double(), torch.tensor([9.0, 9, -1]).double())


@pytest.mark.parametrize("split", [False, True])
def test_large_residuals_need_the_exact_hessian(split):
    def solve(data):
        def residuals(p):
            own = decay(p, TIMES[::5]) - data
            return own.split(4) if split else own

        return solution(residuals, [3, 1, 0], "LevenbergMarquardt", **TIGHT)

    check(solve, decay_data(0.3)[::5])


@pytest.mark.parametrize("columns", [3, 300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ridge_regression_has_its_closed_form(dtype, columns):
    a, b = noise((400, columns)).to(dtype).requires_grad_(), noise(400, seed=1).to(dtype)
    size = torch.tensor(30, dtype=dtype, requires_grad=True)
    start = torch.zeros(columns, dtype=dtype)
    found = solution(lambda w: (a @ w - b).square().sum() + size * w.square().sum(), start)
    exact = torch.linalg.solve(a.T @ a + size * torch.eye(columns), a.T @ b)
    for own, expected in zip(*(grad(x.sum(), [a, size]) for x in (found, exact)), strict=True):
        assert (own - expected).norm() < (
            3e-3 if dtype == torch.float32 else 1e-4
        ) * expected.norm()


def test_the_denoising_of_an_image_agrees_with_differences():
    steps = torch.linspace(0, 6, 150).double()
    clean = (steps.sin() * steps[:, None].cos()).sign()
    noisy = clean + noise((150, 150), 0.3)

    def error(weight):
        def loss(u):
            edges = sum((u.diff(dim=own).square() + 0.01).sqrt().sum() for own in (0, 1))
            return (u - noisy).square().sum() + weight * edges

        return (solution(loss, noisy) - clean).square().mean()

    weight = variable(0.2)
    expected = (error(0.205) - error(0.195)) / 0.01
    assert_close(grad(error(weight), weight)[0][0], expected.detach(), rtol=5e-3, atol=0)


def test_gradients_reach_a_module_and_what_was_computed_before():
    layer, scale = torch.nn.Linear(3, 3).double(), variable(2)
    target = scale.exp() * A[0]
    found = solution(lambda x: (layer(x) - target).square().sum(), [0] * 3, "Newton")
    assert layer.weight.grad is None
    exact = torch.linalg.solve(layer.weight, scale.exp() * A[0] - layer.bias)
    inputs = [scale, *layer.parameters()]
    assert_close(grad(found.sum(), inputs), grad(exact.sum(), inputs))


def test_signs_decay_and_complex_values_are_allowed_for():
    target = torch.tensor([1 + 2j, -1j], dtype=torch.complex128, requires_grad=True)
    options = {"maximize": True, "weight_decay": 2}
    start = torch.zeros_like(target)
    found = solution(lambda z: -(z - target).abs().square().sum(), start, **options)
    assert_close(*(grad((own * (2 + 1j)).real.sum(), target) for own in (found, target / 2)))


def fits(data, rate, method="LevenbergMarquardt", **options):
    def loss(x, y):
        return (x[:, :1] * (-x[:, 1:] * rate * TIMES[::8]).exp() - y).square().sum(1)

    starts = torch.ones(len(data), 2).double()
    return torchqn.minimize_batch(
        loss, starts, (data,), method=method, differentiable=True, **TIGHT, **options
    )


DATA = torch.stack([decay_data(0.1, seed)[::8] for seed in range(3)])


@pytest.mark.filterwarnings("ignore:torchqn")
@pytest.mark.parametrize("fixed_shapes", [False, True])
@pytest.mark.parametrize("method", ["LBFGS", "LevenbergMarquardt"])
def test_a_failed_row_spoils_no_other(method, fixed_shapes):
    def solve(data, rate, most):
        result = fits(
            torch.cat([torch.full((1, 5), torch.nan), data]),
            rate,
            method,
            bounds=(None, most),
            fixed_shapes=fixed_shapes,
        )
        return result.x[1:], result.fun[1:]

    check(solve, DATA, torch.tensor(1.2).double(), torch.tensor([3.2, 9]).double())
    rate = variable(1)
    with pytest.raises(RuntimeError, match=r"1 problems.* row 1, .* not converged"):
        fits(DATA.index_fill(0, torch.tensor(1), torch.nan), rate, method).x.sum().backward()


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda x, c: (x - c).cosh().sum(), {"max_iter": 1}, "not converged"),
        (lambda x, c: (x.sum() - c).square().sum(), {}, "singular"),
        (lambda x, c: (x[0] * x[1] - c).square().sum() + x[2:].square().sum(), {}, "singular"),
        (lambda x, c: (x - c).cosh().sum(), {"tolerance_grad": 1}, "gradient there is not zero"),
    ],
)
@pytest.mark.parametrize("values", [2, 250])
def test_a_solution_without_a_derivative_raises_in_backward(values, loss, options, message):
    centre = variable(3)
    x = solution(lambda x: loss(x, centre), torch.linspace(0.5, 1, values).double(), **options)
    with pytest.raises(RuntimeError, match=message):
        x[0].backward()


@pytest.mark.parametrize("values", [2, 250])
def test_a_singular_direction_that_does_not_matter_is_no_fault(values):
    centre = variable(3)
    solution(lambda x: (x.sum() - centre).square().sum(), [0] * values).sum().backward()
    assert_close(centre.grad, torch.ones(1).double())
    (solution(lambda x: (x[0] * x[1] - centre).square().sum(), [1, 2]).prod()).backward()
    assert_close(centre.grad, torch.full((1,), 2.0).double())


def test_a_second_derivative_is_refused():
    centre = variable(3)
    x = solution(lambda x: (x - centre).cosh().sum(), [0])
    with pytest.raises(RuntimeError, match="second derivative"):
        grad(x.sum(), centre, create_graph=True)


def test_it_is_off_by_default_and_under_no_grad():
    centre = variable(3)
    assert not torchqn.minimize(lambda x: (x - centre).square().sum(), [0]).x.requires_grad
    with torch.no_grad():
        assert not solution(lambda x: (x - centre).square().sum(), [0]).requires_grad
        assert not fits(DATA, centre).x.requires_grad


def test_only_the_graph_of_one_call_is_kept():
    centre, kept = variable(3), []

    def loss(x):
        kept.append(weakref.ref(own := (x - centre).exp()))
        return (own - x).sum()

    x = solution(loss, [0])
    gc.collect()
    assert len(kept) > 5
    assert sum(own() is not None for own in kept) <= 1
    assert x.requires_grad


def test_a_differentiable_result_still_has_error_bars():
    result = fits(DATA, variable(1), "LBFGS")
    assert_close(result.standard_errors(), fits(DATA, 1).standard_errors(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_an_input_with_a_graph_is_left_alone_until_backward(method):
    logarithm = variable(0)
    size = logarithm.exp()
    size.retain_grad()
    x = solution(lambda w: ((w - 1).square() + size * w.square()).sum(), [0], method, **TIGHT)
    assert size.grad is None
    x.backward()
    assert [size.grad.item(), logarithm.grad.item()] == pytest.approx([-0.25, -0.25], rel=1e-4)


@pytest.mark.parametrize(("centre", "size"), [([1000, 2, 0.3], 1), ([1, 2, 3e-4], 1e-3)])
def test_a_kink_is_refused_however_small_it_is(centre, size):
    centre = variable(*centre)
    x = solution(lambda w: (w - centre).square().sum() / 2 + size * w.abs().sum(), [1, 1, 1])
    with pytest.raises(RuntimeError, match="smooth any kink"):
        x.sum().backward()


@pytest.mark.parametrize("stores_slope", [False, True])
def test_a_custom_function_is_refused_if_its_second_derivative_is_wrong(stores_slope):
    class Sinh(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x, x.cosh())
            return x.sinh()

        @staticmethod
        def backward(ctx, gradient):
            x, slope = ctx.saved_tensors
            return gradient * (slope if stores_slope else x.cosh())

    def solve(centre):
        return solution(lambda w: ((Sinh.apply(w) - centre).square() + 3 * w.square()).sum(), [0])

    if stores_slope:
        with pytest.raises(ValueError, match="or a wrong one"):
            solve(variable(3))
    else:
        check(solve, variable(3).detach())


@pytest.mark.parametrize("method", ["LBFGS", "LevenbergMarquardt"])
def test_the_rate_of_a_dark_pixel_has_no_gradient(method):
    data = torch.zeros(len(TIMES), dtype=torch.float64, requires_grad=True)
    x = solution(lambda p: (p[0] * (-p[1] * TIMES).exp() - data).square().sum(), [1, 1], method)
    with pytest.raises(RuntimeError, match="singular"):
        x[1].backward()


@pytest.mark.parametrize("values", [2, 250])
def test_an_overflow_in_the_outer_gradient_arrives(values):
    centre = variable(3)
    (solution(lambda x: (x - centre).square().sum(), [0] * values) * torch.inf).sum().backward()
    assert not centre.grad.isfinite()


def test_a_solution_of_constants_has_no_graph():
    assert not solution(lambda x: (x - 1).square().sum(), [0]).requires_grad
    with pytest.raises(ValueError, match="weight_decay gets no gradient"):
        solution(lambda x: (x - 1).square().sum(), [0], weight_decay=variable(1))
