"""The models and the losses that a batch of fits takes, and how it finds their Jacobians."""

import itertools
import re

import pytest
import torch
from torch.nn import functional

import torchqn
from batches import TIMES, decay, decays, fit, misfit, residuals

T = TIMES
BASIS = torch.stack([T**0, T, (3 * T).sin()])


class Exponential(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(context, gradient):
        return gradient * context.saved_tensors[0].exp()


class Hidden(Exponential):
    """Its backward leaves autograd, so its second derivative is silently missing."""

    @staticmethod
    def backward(context, gradient):
        return Exponential.backward(context, gradient).detach()


class InNumpy(Exponential):
    """Its backward raises when a second derivative is wanted."""

    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy(Exponential.backward(context, gradient).numpy())


def unbound(x):
    height, rate, offset = x[..., None].unbind(1)
    return height * torch.exp(-rate * T) + offset


def separable(x):
    across, down = torch.exp(-x[:, 1:2] * T[:4]), torch.exp(-x[:, 1:2] * T[::4]) * x[:, :1]
    return (down[:, :, None] * across[:, None, :] + x[:, 2, None, None]).flatten(1)


def rollout(x):
    states = [x[:, 0]]
    for _ in T[1:]:
        states.append(states[-1] + T[1] * x[:, 1] * (x[:, 2] - states[-1]))
    return torch.stack(states, 1)


ONE_PASS = {
    "slices": decay,
    "unbind": unbound,
    "split": lambda x: decay(torch.stack([own[:, 0] for own in x.split(1, 1)], 1)),
    "transposed": lambda x: x.T[0, :, None] * torch.exp(-x.T[1, :, None] * T) + x.T[2, :, None],
    "computed weights": lambda x: decay(
        torch.stack([x[:, 0] * x[:, 1], x[:, 1].exp(), x[:, 2]], 1)
    ),
    "a parameter used twice": lambda x: decay(x) + x[:, 1:2] * T.sin(),
    "separable": separable,
    "a sum of terms": lambda x: (x[:, ::2, None] * torch.exp(-x[:, 1, None, None] * BASIS[1:])).sum(
        1
    ),
    "a mean of terms": lambda x: (x[:, None, :] * BASIS.T).exp().mean(-1),
    "a matrix": lambda x: (x @ BASIS / 3).exp(),
    "a matrix for each": lambda x: (BASIS.T.expand(len(x), -1, -1) @ x[..., None])[..., 0],
    "normalised": lambda x: (
        x[:, :1] * (own := (-x[:, 1:2] * T).exp()) / own.mean(1, True) + x[:, 2:]
    ),
    "cast": lambda x: decay(x.to(torch.complex128).real),
    "expanded": lambda x: x[:, :1].expand(-1, 16) * torch.exp(-x[:, 1:2] * T) + x[:, 2:],
    "piecewise": lambda x: torch.where(T < 1, x[:, :1], decay(x).clamp_min(0)),
}
OTHERS = {
    "cumulative": lambda x: decay(x).cumsum(1),
    "shifted": lambda x: decay(x) + decay(x).roll(1, 1),
    "rollout": rollout,
    "custom": lambda x: x[:, :1] * Exponential.apply(-x[:, 1:2] * T) + x[:, 2:],
}


def passes_of(model, x0, data):
    """The result, and for each backward pass that reached x whether it built a graph."""
    passes = []

    def losses(x, y):
        x.register_hook(lambda gradient: passes.append(gradient.requires_grad))
        return (model(x) - y).square().sum(1)

    return fit(losses, x0, data), passes


def assert_as_dense(result, model, data):
    """The gradient vanishes, and the covariance is the textbook's."""
    assert result.success.all()
    for x, own, covariance in zip(result.x, data, result.covariance(), strict=True):
        jacobian = torch.autograd.functional.jacobian(lambda x: model(x[None])[0], x)
        errors = model(x[None])[0] - own
        expected = (jacobian.T @ jacobian).inverse() * errors.square().sum() / (len(own) - 3)
        torch.testing.assert_close(covariance, expected, rtol=1e-6, atol=0)
        step = torch.linalg.lstsq(jacobian, errors).solution
        assert (step.abs() < 1e-4 * expected.diagonal().sqrt()).all()


def problem_of(model, count):
    x0 = decays(count)[0]
    return x0, model(1.05 * x0) + 0.01 * torch.randn(count, 16)


# The other counts are also those of the points and of the parameters.
@pytest.mark.parametrize("count", [1, 3, 7, 16])
@pytest.mark.parametrize("name", [*ONE_PASS, *OTHERS])
def test_a_model_takes_its_way_to_the_dense_result(name, count):
    model = {**ONE_PASS, **OTHERS}[name]
    x0, data = problem_of(model, count)
    result, passes = passes_of(model, x0, data)
    assert_as_dense(result, model, data)
    # Forward mode differentiates a gradient, and the one pass never does.
    assert any(passes) == (name not in ONE_PASS)
    assert len(passes) < 16 * result.nfev.max()


def test_a_proven_plan_takes_no_further_backward_pass():
    x0, data = problem_of(decay, 7)
    result, passes = passes_of(decay, x0, data)
    assert result.nfev.min() > 3
    # One for each value shows where it lies in x, and one checks. A last single row repeats that.
    assert len(passes) <= 2 * 4


@pytest.mark.parametrize("kind", ["select", "slice"])
def test_a_function_that_picks_other_values_from_call_to_call(kind):
    """All orders have graphs of one shape, and give the same sum."""
    calls = itertools.count()
    basis = torch.stack([T, T.sin(), T.cos()])

    def model(x):
        first = next(calls)
        order = [(first + own) % 3 for own in range(3)]
        pick = {"select": lambda j: x[:, j, None], "slice": lambda j: x[:, j : j + 1]}[kind]
        return sum(pick(j).exp() * basis[j] for j in order)

    x0 = torch.zeros(5, 3, dtype=torch.float64)
    data = model(x0 + torch.tensor([1.0, 2, 0.5])) + 0.01 * torch.randn(5, 16)
    assert_as_dense(fit(lambda x, y: model(x) - y, x0, data), model, data)


@pytest.mark.parametrize(("function", "height"), [(Hidden, 0), (Hidden, 3), (InNumpy, 3)])
def test_a_missing_second_derivative_is_caught_even_if_the_start_hides_it(function, height):
    def model(x):
        return x[:, :1] * function.apply(-x[:, 1:2] * T) + x[:, 2:]

    x0, data = problem_of(model, 5)
    x0[:, 0] = height
    with pytest.warns(UserWarning, match="16 backward passes") as caught:
        result = fit(lambda x, y: model(x) - y, x0, data)
    assert len(caught) == 1
    assert_as_dense(result, decay, data)


def test_a_compiled_function_may_return_its_residuals():
    x0, data = decays(5)
    compiled = torch.compile(lambda x: residuals(x, data), backend="aot_eager")
    with pytest.warns(UserWarning, match="torch.compile"):
        assert_as_dense(fit(compiled, x0, fixed_shapes=True), decay, data)


def by_index(x, y):
    keep = y > 0.7
    return torch.zeros(len(x)).to(x).index_add(0, keep.nonzero()[:, 0], residuals(x, y)[keep] ** 2)


def points_first(x, y):
    return (x[:, 0] * torch.exp(-x[:, 1] * T[:, None]) + x[:, 2] - y.T).square().sum(0)


def poisson(means, y):
    return (means - (10 * y).round() * means.log()).sum(1)


CORRELATION = (0.6 ** (T - T[:, None]).abs()).inverse()

LOSSES = {
    "mean": lambda x, y: residuals(x, y).square().mean(1),
    "divided": lambda x, y: residuals(x, y).square().sum(1) / 16,
    "weighted": lambda x, y: ((1 + y.abs()) * residuals(x, y) ** 2).sum(1),
    "mse": lambda x, y: functional.mse_loss(decay(x), y, reduction="none").sum(1),
    "einsum": lambda x, y: torch.einsum("bi,bi->b", residuals(x, y), residuals(x, y)),
    "norm": lambda x, y: residuals(x, y).norm(dim=1),
    "root mean": lambda x, y: residuals(x, y).square().mean(1).sqrt(),
    "points first": points_first,
    "flattened": lambda x, y: residuals(x, y).flatten().square().view(len(x), -1).sum(1),
    "indexed": by_index,
    "moduli": lambda x, y: (
        torch.complex(residuals(x, y), decay(x) - y.flip(1)).abs().square().sum(1)
    ),
    "prior": lambda x, y: misfit(x, y) + (x[:, 1] - 1).square() + (x - 1).square().sum(1) / 9,
    "huber": lambda x, y: functional.huber_loss(decay(x), y, "none", 0.05).sum(1),
    "cauchy": lambda x, y: (residuals(x, y) / 0.1).square().log1p().sum(1),
    "density": lambda x, y: -torch.distributions.Normal(decay(x), 0.05).log_prob(y).sum(1),
    "correlated": lambda x, y: ((r := residuals(x, y)) @ CORRELATION * r).sum(1),
    "counts": lambda x, y: poisson(10 * decay(x), y),
    "counts of a link": lambda x, y: poisson((x @ BASIS / 3).exp(), y),
    "torch's counts": lambda x, y: functional.poisson_nll_loss(
        x @ BASIS / 3, (10 * y).round(), reduction="none"
    ).mean(1),
    "counts and a prior": lambda x, y: poisson(10 * decay(x), y) + (x[:, 2] - 0.5).square(),
    "labels": lambda x, y: functional.binary_cross_entropy_with_logits(
        x @ BASIS / 9, (y / 6).clamp(0, 1), reduction="none"
    ).sum(1),
    "classes": lambda x, y: functional.cross_entropy(
        (x[:, :, None] * BASIS / 9), (y[:, None] + BASIS).softmax(1), reduction="none"
    ).sum(1),
    "classes by hand": lambda x, y: (
        -((y[:, None] + BASIS).softmax(1) * (x[:, :, None] * BASIS / 9).softmax(1).log()).sum(
            (1, 2)
        )
    ),
}


QUESTIONS = [{}, {"absolute_sigma": True}, {"kind": "chi_square"}, {"kind": "sandwich"}]


# Some of these losses fit so well that their sandwich is smaller than the tolerance of the run.
@pytest.mark.filterwarnings(
    "ignore:.*(get NaN for their error bars|not converged|from their minima)"
)
@pytest.mark.parametrize("count", [1, 5, 16])
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_has_the_minimum_and_the_covariance_of_one_fit(name, count):
    loss = LOSSES[name]
    x0, data = decays(count)
    result = fit(loss, x0, data)
    assert result.success.all()
    assert result.nfev.max() < 60
    for row in {0, count - 1}:
        x = x0[row].clone().requires_grad_()
        optimizer = torchqn.LevenbergMarquardt([x], max_iter=500)
        optimizer.step(lambda x=x, row=row: loss(x[None], data[row, None]).sum())
        torch.testing.assert_close(result.x[row], x.detach(), rtol=1e-4, atol=1e-5)
        for question in QUESTIONS:
            if reason := result.covariance_failures(**question).get(row):
                with pytest.raises(ValueError, match=re.escape(reason[:40])):
                    optimizer.covariance(**question)
            else:
                expected = optimizer.covariance(**question)
                actual = result.covariance(**question)[row]
                torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-9)


def test_each_row_takes_the_lowest_cut_at_which_it_is_convex():
    """Under a square root as the link, a row with a count of zero is not convex."""

    def loss(x, y):
        means = (x[:, :1] + x[:, 1:] * T).sqrt()
        return (means - y * means.log()).sum(1)

    data = (4 + T).sqrt().repeat(4, 1) * (1 + 0.05 * torch.randn(4, 16))
    data[::2, 3] = 0
    x0 = torch.tensor([4.0, 1.0]).double().expand(4, 2)
    result = fit(loss, x0, data)
    for row in range(4):
        alone = torchqn.minimize(
            lambda x, y: loss(x[None], y)[0], x0[row], "LevenbergMarquardt", args=(data[row, None],)
        )
        covariances = (own.covariance(kind="likelihood") for own in (result, alone))
        torch.testing.assert_close(next(covariances)[row], next(covariances), rtol=1e-4, atol=0)


def test_a_constant_beside_correlated_residuals_is_refused_for_the_covariance():
    x0, data = decays(3)
    result = fit(lambda x, y: LOSSES["correlated"](x, y) + 7, x0, data)
    with pytest.raises(ValueError, match="Leave the constant out"):
        result.covariance()
