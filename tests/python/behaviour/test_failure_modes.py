"""Inputs on which other implementations of L-BFGS fail their users.

The answers are known exactly. The steps and iterations that are allowed for reaching them
are regression limits, from our own runs.
"""

import math

import pytest
import torch

import torchqn
from problems import (
    BOUNDED,
    DEFAULTS,
    ITERATIVE,
    Bowl,
    flat,
    over,
    rosenbrock,
    train,
    variable,
    with_backward,
)

# Steepest descent needs thousands of iterations in Rosenbrock's valley.
FAST = {name: kind for name, kind in DEFAULTS.items() if kind is not torchqn.GradientDescent}


@over(DEFAULTS)
def test_an_exponential_does_not_overflow_float32(make):
    x = variable(-10, dtype=torch.float32)
    train(make([x]), lambda: (x.exp() - x).sum())
    assert x.item() == pytest.approx(0, abs=1e-5)


@over(DEFAULTS)
def test_a_non_finite_trial_shrinks_the_step(make):
    x = variable(0.5)
    train(make([x]), lambda: (10 * x - x.log()).sum())
    assert x.item() == pytest.approx(0.1, abs=1e-8)


@over(FAST)
def test_a_nan_gradient_under_a_finite_loss_is_rejected(make):
    x = variable(-1.2, 1)
    calls = []

    def closure():
        loss = with_backward(lambda: rosenbrock(x))()
        calls.append(None)
        if len(calls) == 3:
            x.grad[0] = math.nan
        return loss

    # A regression limit: from starts near this one, MLBFGS takes 120 to 270 iterations.
    assert train(make([x], hvp="finite_difference"), closure, 15).converged
    assert x.tolist() == pytest.approx([1, 1], abs=1e-5)


@over(ITERATIVE)
def test_a_loss_that_is_always_nan_leaves_the_parameters_and_warns_once(make):
    x = variable(-1.2, 1)
    with pytest.warns(UserWarning, match="non_finite") as caught:
        report = train(make([x]), lambda: rosenbrock(x) * math.nan)
    assert (report.status, report.converged, len(caught)) == ("non_finite", False, 1)
    assert x.tolist() == [-1.2, 1]


@over(DEFAULTS)
def test_a_loss_that_is_nan_everywhere_else_is_reported_as_such(make):
    x = variable(-1.2, 1)
    with pytest.warns(UserWarning, match="non_finite"):
        train(make([x]), lambda: rosenbrock(x) * (1 if x.tolist() == [-1.2, 1] else math.nan), 2)
    assert x.tolist() == [-1.2, 1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@over({name: make for name, make in ITERATIVE.items() if name != "LBFGS-fixed"})
def test_a_gradient_of_the_wrong_sign_is_diagnosed(make, dtype):
    x = variable(-1.2, 1, dtype=dtype)
    start = x.detach().clone()

    def closure():
        (-rosenbrock(x)).backward()
        return rosenbrock(x)

    optimizer = make([x], hvp="finite_difference")
    with pytest.warns(UserWarning, match="Check the gradient"):
        report = train(optimizer, closure, 2)
    assert report.status == "line_search_failed"
    assert torch.equal(x, start)
    assert train(optimizer, lambda: rosenbrock(x), 1).loss < 24


@over(DEFAULTS)
def test_a_kink_where_both_ends_of_the_bracket_meet(make):
    x = variable(1.7)
    train(make([x], max_line_search=200), lambda: (x - 0.3).abs().sum())
    assert x.item() == pytest.approx(0.3, abs=1e-8)


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
@over({**ITERATIVE, **BOUNDED})
def test_an_exception_from_the_closure_arrives_and_loses_nothing(make, kind):
    problem = Bowl()
    error = kind("the user's own")
    outcomes = iter([False, True])

    def closure():
        if next(outcomes, False):
            raise error
        return problem()

    optimizer = make(problem.params)
    with pytest.raises(kind) as caught:
        optimizer.step(closure)
    assert caught.value is error
    assert not flat(problem.params).any()
    assert train(optimizer, closure).converged
    assert problem.error() < 1e-5


@over(FAST)
def test_the_gradient_guides_where_rounding_hides_the_loss(make):
    x = variable(-1.2, 1, dtype=torch.float32)
    train(make([x]), lambda: rosenbrock(x) + 1e6)
    assert x.tolist() == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@over(FAST)
def test_the_scale_of_rosenbrocks_function_does_not_matter(make, scale):
    x = variable(-1.2, 1)
    train(make([x]), lambda: scale * rosenbrock(x))
    assert x.tolist() == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("most", [1, 2, 3, 7])
@over(ITERATIVE)
def test_max_eval_is_never_exceeded(make, most):
    x = variable(0)
    calls = []
    optimizer = make([x], max_eval=most)
    optimizer.step(lambda: calls.append(None) or (x - 1e6).square().sum())
    assert optimizer.report.evaluations == len(calls) <= most
    assert optimizer.report.loss == (x - 1e6).square().item() <= 1e12
    assert optimizer.report.status == "max_eval" or optimizer.report.converged


@pytest.mark.parametrize("answer", [True, torch.tensor(True), StopIteration])
@over(DEFAULTS)
def test_a_callback_that_stops_at_once_is_one_iteration(make, answer):
    def callback(_):
        if answer is StopIteration:
            raise answer
        return answer

    x, y = variable(-1.2, 1), variable(-1.2, 1)
    assert train(make([x], callback=callback), lambda: rosenbrock(x), 1).status == "stopped"
    assert train(make([y], max_iter=1), lambda: rosenbrock(y), 1).status == "max_iter"
    assert torch.equal(x, y)


@over(FAST)
def test_step_returns_the_first_loss_and_the_report_has_the_last(make):
    x = variable(-1.2, 1)
    # A regression limit: rounding alone makes MLBFGS take 120 to 280 iterations.
    optimizer = make([x], max_iter=300)
    assert optimizer.step(lambda: rosenbrock(x)).item() == pytest.approx(24.2, rel=1e-14)
    assert optimizer.report.converged
    assert optimizer.report.loss == rosenbrock(x).item()
    assert optimizer.report.grad_norm == torch.autograd.grad(rosenbrock(x), x)[0].abs().max()


def test_no_pair_mixes_two_minibatches():
    # Every batch has the same curvature, and a slope of its own that a mixed pair would pick up.
    x = variable(5)
    optimizer = torchqn.LBFGS([x], max_iter=1, line_search_fn=None, lr=0.5)
    for slope in torch.randn(8).tolist():
        optimizer.step(lambda slope=slope: (2 * x**2 + slope * x).sum())
        assert optimizer.inverse_hessian_product(torch.ones(1)).item() == pytest.approx(0.25)


@over(DEFAULTS)
def test_the_loss_falls_with_a_new_minibatch_at_each_call(make):
    inputs = torch.randn(2000, 5, dtype=torch.float64)
    targets = inputs.sum(1) + 0.1 * torch.randn(2000)
    w = variable(0, 0, 0, 0, 0)
    optimizer = make([w], max_iter=3)
    for x, y in zip(inputs.split(200), targets.split(200), strict=True):
        optimizer.step(lambda x=x, y=y: (x @ w - y).square().mean())
    # Twice the variance of the noise.
    assert (inputs @ w - targets).square().mean() < 0.02


@pytest.mark.parametrize(("calls", "max_iter"), [(1, 15), (5, 3), (15, 1)])
@pytest.mark.parametrize("maximize", [False, True])
def test_a_fixed_step_has_the_iterates_of_torch(calls, max_iter, maximize):
    results = []
    for kind in (torchqn.LBFGS, torch.optim.LBFGS):
        problem = Bowl()
        optimizer = kind(problem.params, 0.5, max_iter, 100, 0, 0, 4, None)
        # The argument is new in torch 2.14.
        sign = -1 if maximize and kind is torchqn.LBFGS else 1
        optimizer.param_groups[0]["maximize"] = sign < 0

        def closure(optimizer=optimizer, problem=problem, sign=sign):
            optimizer.zero_grad()
            return with_backward(lambda: sign * problem())()

        for _ in range(calls):
            optimizer.step(closure)
        assert optimizer.state[problem.params[0]]["n_iter"] == 15
        results.append(flat(problem.params))
    torch.testing.assert_close(*results, rtol=0, atol=1e-9)


@pytest.mark.parametrize("options", [{"line_search_fn": "hybrid"}, {"line_search_fn": None}])
def test_steps_that_are_far_too_short_are_not_mistaken_for_convergence(options):
    problem = Bowl()
    assert (
        train(
            torchqn.GradientDescent(problem.params, **options), lambda: 1e-12 * problem(), 2
        ).status
        == "max_iter"
    )


def test_badly_scaled_parameters_are_not_mistaken_for_convergence():
    x = torch.linspace(50, 800, 14, dtype=torch.float64)
    y = 240 * (1 - torch.exp(-5.5e-4 * x)) + 0.1 * torch.sin(x)
    results = []
    for kind in (torchqn.LBFGS, torchqn.Newton):
        b = variable(500, 1e-4)
        assert train(
            kind([b]), lambda b=b: (b[0] * (1 - torch.exp(-b[1] * x)) - y).square().sum()
        ).converged
        results.append(b.detach())
    torch.testing.assert_close(*results, rtol=1e-6, atol=0)


@over(DEFAULTS)
def test_zero_tolerances_end_at_the_limit_of_precision(make):
    inputs = torch.randn(50, 5)
    w = torch.zeros(5, requires_grad=True)
    optimizer = make([w], max_iter=10_000, tolerance_grad=0, tolerance_change=0)
    report = train(optimizer, lambda: (inputs @ w - 1).square().mean(), 1)
    assert (report.status, report.converged) == ("precision_limit", False)
    assert report.grad_norm < 1e-6
    assert train(optimizer, lambda: (inputs @ w - 1).square().mean(), 1).evaluations == 1


@over(DEFAULTS)
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_a_loss_with_no_minimum_leaves_finite_parameters(make):
    x = variable(1, 2, dtype=torch.float32)
    assert not train(make([x]), lambda: -x.square().sum(), 15).converged
    assert x.isfinite().all()
