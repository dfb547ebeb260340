"""Calls that could get a wrong answer in silence, or advice that does not fit."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchqn
from problems import ALL, DEFAULTS, Bowl, flat, over, rosenbrock, train, variable


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x**2).sum() + 3 * math.sin(x.detach()[0]),
        lambda x: ((x - 1) ** 2).sum() + float(x.detach()[1]) / 100,
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_minimize_notices_a_cut_graph(fun, dtype):
    with pytest.warns(UserWarning, match="disagree|line_search_failed"):
        assert not torchqn.minimize(fun, torch.zeros(2, dtype=dtype), "BFGS").success


def in_float32(x):
    terms = torch.tensor([1.0, 10, 100]) * (x.float() - 0.3).cosh()
    return (1 + terms.sum(-1)).double()


def half_in_float32(x):
    """A float32 model, whose loss is finished in float64. Its least value is at 0.3 too."""
    outputs = (x.float() * torch.tensor([1.1, 2.3, 3.7])).double() / 3
    return (outputs - x.new_tensor([1.1, 2.3, 3.7]) / 10).cosh().sum(-1) * 1e3


@pytest.mark.parametrize("method", ["LBFGS", "BFGS", "SSBroyden"])
def test_float32_arithmetic_behind_float64_costs_few_evaluations(method):
    result = torchqn.minimize(in_float32, [0.0] * 3, method)
    assert result.success
    assert result.nfev <= 40


@pytest.mark.parametrize("fun", [in_float32, half_in_float32])
@over(DEFAULTS)
def test_every_optimizer_recognises_a_minimum_under_float32_arithmetic(make, fun):
    x = variable(0, 0, 0)
    assert train(make([x], max_iter=3000), lambda: fun(x), 1).converged
    assert_close(x, torch.full_like(x, 0.3), rtol=0, atol=5e-3)


@pytest.mark.parametrize("fun", [in_float32, half_in_float32])
def test_so_does_a_batch(fun):
    starts = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None].repeat(1, 3)
    result = torchqn.minimize_batch(fun, starts)
    assert result.success.all()
    assert_close(result.x, torch.full_like(starts, 0.3), rtol=0, atol=5e-3)
    assert fun is half_in_float32 or result.nfev[0] <= 40


@pytest.mark.parametrize("in_place", [False, True])
def test_a_widened_bound_ends_the_verdict(in_place):
    x, upper = variable(0, 0, 0), torch.full((3,), 2.0)
    optimizer = torchqn.LBFGS([x], max_iter=100, bounds=(None, upper))

    def loss():
        a, b, c = x
        return (a - 5) ** 2 + 0.1 * (b - 1) ** 4 + (b - 0.3) ** 2 + c.exp() - 2 * c

    assert train(optimizer, loss, 2).converged
    assert optimizer.report.evaluations == 1
    optimizer.param_groups[0]["bounds"] = None, upper.fill_(10) if in_place else 5 * upper
    assert train(optimizer, loss, 1).loss == pytest.approx(0.634, abs=1e-3)


@pytest.mark.parametrize("change", ["weight_decay", "maximize", "frozen"])
@over(DEFAULTS)
def test_any_other_change_of_the_problem_does_too(make, change):
    x, y = variable(1), variable(1).requires_grad_(False)
    optimizer = make([x, y], max_iter=200)

    def loss():
        return ((x - 2).cosh() + (y - 3).cosh()).sum()

    assert train(optimizer, loss, 1).converged
    if change == "maximize":
        optimizer.param_groups[0]["maximize"] = True
        x.detach().add_(1e-3)
        optimizer.param_groups[0].update(max_iter=1, max_step=0.5)
    elif change == "frozen":
        y.requires_grad_()
    else:
        optimizer.param_groups[0]["weight_decay"] = 1
    before = flat([x, y])
    optimizer.step(loss)
    assert (flat([x, y]) - before).abs().max() > 1e-4


@pytest.mark.parametrize("fault", ["NaN bound", "empty box", "NaN start"])
@pytest.mark.parametrize("fixed_shapes", [False, True])
def test_one_bad_row_of_a_batch_fails_alone(fault, fixed_shapes):
    x0, lower = torch.zeros(50, 2), torch.full((50, 2), -1.0)
    (x0 if fault == "NaN start" else lower)[7, 1] = 9 if fault == "empty box" else math.nan

    def fun(x):
        assert x.isfinite().all()
        return (x - 1).square().sum(1)

    with pytest.warns(UserWarning, match="non_finite: 1.*bounds.*Rows: 7"):
        result = torchqn.minimize_batch(fun, x0, bounds=(lower, 2), fixed_shapes=fixed_shapes)
    assert (~result.success).nonzero().tolist() == [[7]]
    assert_close(result.x[7], x0[7], equal_nan=True)
    assert_close(result.x[result.success], torch.ones(49, 2))


WITHOUT_A_MINIMUM = {
    "plane": lambda x: x.sum(-1),
    "logarithm": lambda x: -x.abs().log().sum(-1),
    "trough": lambda x: x[..., 0] + x[..., 1:].square().sum(-1),
    "kinked trough": lambda x: x[..., 1:].abs().sum(-1) - x[..., 0],
}


@pytest.mark.parametrize("fun", WITHOUT_A_MINIMUM.values(), ids=WITHOUT_A_MINIMUM)
@pytest.mark.filterwarnings("ignore:torchqn")
def test_a_problem_without_a_minimum_fails_and_does_not_hold_up_a_batch(fun):
    x0 = 1 + torch.rand(4, 10, dtype=torch.float64)
    result = torchqn.minimize_batch(fun, x0)
    assert not result.success.any()
    assert result.nfev.max() < 1000
    assert not torchqn.minimize(fun, x0[0], max_eval=2000).success


def test_a_loss_from_outside_the_closure_is_explained():
    x = variable(1, 2)
    loss = rosenbrock(x)
    loss.backward()
    with pytest.raises(RuntimeError, match="compute the loss again"):
        torchqn.LBFGS([x], max_iter=1, line_search_fn=None).step(lambda: loss)
    assert x.tolist() == [1, 2]


def test_minimize_works_in_inference_mode():
    with torch.inference_mode():
        weights, centre = torch.tensor([1.0, 5.0]), torch.ones(2)
        result = torchqn.minimize(
            lambda x, own: (weights * (x - own).square()).sum(), torch.zeros(2), args=(centre,)
        )
    assert_close(result.x, centre)


@over(ALL)
def test_so_does_a_step(make):
    plain, other = Bowl(), Bowl()
    train(make(plain.params), plain, 2)
    with torch.inference_mode():
        optimizer = make(other.params)
        optimizer.step(other)
    optimizer.step(other)
    assert torch.equal(flat(other.params), flat(plain.params))


def test_advice_fits_the_caller():
    assert "step()" not in torchqn.minimize(rosenbrock, [-1.2, 1], max_iter=2).message
    assert "step()" not in torchqn.minimize(rosenbrock, [-1.2, 1], callback=lambda _: True).message
    problem = Bowl()
    assert "max_iter" not in train(torchqn.StochasticMLBFGS(problem.params), problem, 1).message
    optimizer = torchqn.LBFGS(problem.params)
    assert train(optimizer, problem).converged
    optimizer.param_groups[0]["lr"] = 0
    assert "lr is 0" in train(optimizer, problem, 1).message
