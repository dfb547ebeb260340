import math

import pytest
import torch
from torch.testing import assert_close

import torchqn
from problems import Bowl, assert_same_state, bowl, flat, gradient, train, variable, with_backward
from textbook import two_loop


@pytest.mark.parametrize("scaling", [True, False])
@pytest.mark.parametrize("scale", [1e-3, 0.3, 2])
def test_it_follows_the_published_algorithm(scale, scaling):
    x = variable(-2, 0, 3, 0.5)
    optimizer = torchqn.StochasticMLBFGS(
        [x],
        0.05,
        momentum=0.5,
        beta=0.8,
        update_period=3,
        history_size=2,
        min_curvature=0.01,
        initial_scaling=scaling,
    )
    expected, velocity, averages, anchor, pairs = x.detach().clone(), 0, None, None, []
    for step in range(1, 20):
        g = scale * (gradient(bowl, expected) + 0.1 * torch.randn(4))
        now = torch.stack([expected, g])
        averages = now if averages is None else 0.8 * averages + 0.2 * now
        if step % 3 == 0 and anchor is not None:
            s, y = averages - anchor
            mu = s @ y / (s @ s)
            tau = min(0.99, 0.99 / (1 - mu) if mu < 0.01 else 0.5 / (mu - 1) if mu > 1.5 else 1)
            pairs.append((s, tau * y + (1 - tau) * s))
        anchor = averages if step % 3 == 0 else anchor
        velocity = 0.5 * velocity + two_loop(pairs[-2:], g, scaling)
        expected = expected - 0.05 * velocity
        x.grad = g
        optimizer.step()
        assert_close(x.detach(), expected)


def test_until_its_first_pair_it_is_sgd_and_clears_nothing():
    results = []
    for kind in (torchqn.StochasticMLBFGS, torch.optim.SGD):
        problem = Bowl()
        groups = [{"params": problem.params[:1]}, {"params": problem.params[1:], "lr": 0.02}]
        optimizer = kind(groups, lr=0.01, momentum=0.5, weight_decay=0.1)
        losses = [optimizer.step(with_backward(problem)).item() for _ in range(20)]
        results.append((losses, flat(problem.params), flat(param.grad for param in problem.params)))
    assert_close(*results)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_non_finite_gradient_skips_the_step(bad):
    problem = Bowl()
    optimizer = torchqn.StochasticMLBFGS(problem.params, update_period=2)
    train(optimizer, problem, 5)
    values, state = flat(problem.params), optimizer.state_dict()
    (problem() * bad).backward()
    with pytest.warns(UserWarning, match="non_finite"):
        optimizer.step()
    assert torch.equal(flat(problem.params), values)
    assert_same_state(optimizer.state_dict(), state)


def test_a_step_that_would_overflow_the_parameters_is_not_taken():
    x = variable(60000, dtype=torch.float16)
    x.grad = torch.full_like(x, -10000)
    with pytest.warns(UserWarning, match="non_finite"):
        torchqn.StochasticMLBFGS([x], lr=1).step()
    assert x.item() == 60000


def test_without_gradients_it_does_nothing():
    optimizer = torchqn.StochasticMLBFGS([variable(1)], weight_decay=1)
    assert optimizer.step() is None
    assert optimizer.report.total_iterations == 0
