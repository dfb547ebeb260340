"""Few parameters behind a long computation, whose Jacobian comes from differences."""

import copy
import functools

import pytest
import torch
from torch.testing import assert_close

import ode_fits
import torchqn
from fits import TIMES, DenseFit, assert_agrees, decay, decay_data, dense_fit, fitted, noise
from problems import assert_same_state, train, variable

pytestmark = pytest.mark.usefixtures("in_float64")

START = 1.2, 0.5, 0.3


def swing(p, steps=100):
    """The angles of a damped pendulum under a constant torque."""
    angle, speed, angles = p.new_ones(()), p.new_zeros(()), []
    for _ in range(steps):
        speed = speed + 6 / steps * (p[2] - p[0] * angle.sin() - p[1] * speed)
        angle = angle + 6 / steps * speed
        angles.append(angle)
    return torch.stack(angles)


@functools.cache
def measured():
    return swing(torch.tensor([1.5, 0.3, 0.2])) + noise(100, 0.02)


@functools.cache
def solution():
    return dense_fit(lambda p: swing(p) - measured(), START)


SPELLINGS = {
    "residuals": lambda r: r,
    "two blocks": lambda r: (r[:30], r[30:]),
    "a mean": lambda r: r.square().mean(),
    "term by term": lambda r: sum(own**2 for own in r),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_it_gives_the_dense_fit_and_counts_each_call(dtype, spelling):
    p, calls = torch.tensor(START, dtype=dtype, requires_grad=True), []

    def closure():
        calls.append(None)
        return SPELLINGS[spelling](swing(p) - measured().to(dtype))

    optimizer = fitted([p], closure)
    assert_agrees(optimizer, solution())
    assert optimizer.jacobian_methods() == ["differences"]
    assert optimizer.report.evaluations == len(calls)


def test_an_iteration_takes_few_calls_and_no_graph():
    p, has_graph = variable(*START), []

    def closure():
        has_graph.append(torch.is_grad_enabled())
        return swing(p) - measured()

    report = fitted([p], closure).report
    assert has_graph.count(True) == 1
    assert report.evaluations <= (len(p) + 3) * (report.iterations + 1)


@pytest.mark.parametrize("torque", [0.0, 1e-14])
def test_a_value_at_zero_gets_a_step_that_shows(torque):
    p = variable(1.2, 0.5, torque)
    optimizer = fitted([p], lambda: swing(p) - measured())
    assert_agrees(optimizer, solution())
    assert optimizer.jacobian_methods() == ["differences"]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_differences_stay_inside_the_bounds(dtype):
    lower, upper = torch.tensor([[1, 0.5, 0], [1.25, 0.5, 1]], dtype=dtype)
    p = torch.tensor([1.25, 0.5, 0], dtype=dtype, requires_grad=True)

    def closure():
        assert ((lower <= p) & (p <= upper)).all()
        return swing(p) - measured().to(dtype)

    optimizer = fitted([p], closure, bounds=(lower, upper))
    free = dense_fit(lambda c: swing(torch.cat([c.new_tensor([1.25, 0.5]), c])) - measured(), [0.1])
    assert optimizer.report.converged
    assert optimizer.jacobian_methods() == ["differences"]
    assert_close(p.double(), torch.tensor([1.25, 0.5, *free.x]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("max_eval", range(1, 30, 2))
def test_max_eval_holds(max_eval):
    p, calls = variable(*START), []
    optimizer = fitted([p], lambda: calls.append(None) or swing(p) - measured(), max_eval=max_eval)
    assert optimizer.report.evaluations == len(calls) <= max_eval
    assert_close(optimizer.report.loss, (swing(p) - measured()).square().sum().item())


def test_a_closure_that_takes_derivatives_of_its_own_keeps_its_graph():
    p = variable(*START)

    def closure():
        x = torch.ones((), requires_grad=True)
        (one,) = torch.autograd.grad(x.square() / 2, x)
        return one * swing(p) - measured()

    optimizer = fitted([p], closure)
    assert_agrees(optimizer, solution())
    assert optimizer.jacobian_methods() == ["differences"]


def test_differences_that_contradict_autograd_are_not_used():
    p = variable(*START)
    # The values are rounded, and the gradient passes straight through.
    optimizer = fitted(
        [p], lambda: swing(p + (p.round(decimals=4) - p).detach()) - measured(), max_iter=7
    )
    assert optimizer.jacobian_methods() == ["columns"]
    assert_close(p.detach(), solution().x, atol=1e-3, rtol=0)


def test_parameters_that_are_redundant_are_still_refused_error_bars():
    p = variable(*START, 0.1)
    optimizer = fitted([p], lambda: swing(p[:3] + p[3] * torch.tensor([1, 0, 0])) - measured())
    assert optimizer.report.converged
    with pytest.raises(ValueError, match="not determined"):
        optimizer.covariance()


def test_a_run_resumes_exactly():
    p = variable(*START)
    optimizer = torchqn.LevenbergMarquardt([p], max_iter=1)
    train(optimizer, lambda: swing(p) - measured(), 2)
    q, twin = copy.deepcopy((p, optimizer))
    train(optimizer, lambda: swing(p) - measured(), 2)
    train(twin, lambda: swing(q) - measured(), 2)
    assert torch.equal(p, q)
    assert_same_state(twin.state_dict(), optimizer.state_dict())


def test_a_function_without_second_derivatives_does_not_take_a_pass_for_each_residual():
    times, passes = TIMES.repeat(10), []

    class Decay(torch.autograd.Function):
        @staticmethod
        def forward(context, p):
            context.save_for_backward(p)
            return decay(p, times)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, gradient):
            passes.append(None)
            a, b, _ = context.saved_tensors[0].tolist()
            fall = (-b * times).exp()
            return torch.tensor(gradient.tolist()) @ torch.stack(
                [fall, -a * times * fall, fall**0], 1
            )

    p, data = variable(1, 1, 1), decay_data().repeat(10)
    optimizer = fitted([p], lambda: Decay.apply(p) - data)
    assert_agrees(optimizer, dense_fit(lambda x: decay(x, times) - data, [1.0, 1, 1]))
    assert optimizer.jacobian_methods() == ["differences"]
    assert len(passes) < 10 * optimizer.report.iterations


def test_the_work_for_a_loss_along_a_rollout_grows_with_its_steps():
    def backward_calls(steps):
        # Too many values for differences.
        p, calls = torch.full((70,), 0.5, requires_grad=True), []

        class Counted(torch.autograd.Function):
            forward = staticmethod(lambda _, x: x.clone())
            backward = staticmethod(lambda _, gradient: calls.append(None) or gradient)

        def loss():
            u, total = torch.ones(70), 0
            for _ in range(steps):
                u = Counted.apply(u + 2 / steps * p * u.flip(0).sin())
                total = total + (u - 1.3).square().sum()
            return total

        fitted([p], loss, max_iter=1)
        return len(calls)

    assert backward_calls(200) <= 30 * backward_calls(20)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["rk4", "dopri5", "adjoint"])
def test_an_ode_gets_scipys_values_in_about_as_many_calls(solver):
    pytest.importorskip("torchdiffeq")
    residuals, start = ode_fits.EQUATIONS["predators"].fit(solver)
    values, errors, calls = ode_fits.by_scipy(residuals, start)
    p = start.clone().requires_grad_()
    optimizer = fitted([p], lambda: residuals(p))
    assert_agrees(optimizer, DenseFit(torch.tensor(values), torch.tensor(errors)))
    assert optimizer.jacobian_methods() == ["differences"]
    assert optimizer.report.evaluations <= 1.5 * calls
