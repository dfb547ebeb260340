"""The limit on how far a matrix may overestimate, and the solutions that it saves."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import textbook
import torchqn
from problems import gradient, inverse_hessian, iterates, over, rosenbrock, train
from support import equations

SELF_SCALED = {
    "dense": torchqn.SSBroyden,
    "limited": partial(torchqn.SSBroyden, history_size=100),
    "BFGS": partial(torchqn.BFGS, self_scaling=True),
}


@over(SELF_SCALED)
def test_a_matrix_that_is_far_too_large_is_shrunk(make):
    x = torch.linspace(-1, 0.5, 10, dtype=torch.float64, requires_grad=True)
    start = x.detach().clone()
    optimizer = make([x], max_iter=1, initial_scaling=False)
    optimizer.step(lambda: rosenbrock(x))
    s, y = x.detach() - start, gradient(rosenbrock, x) - gradient(rosenbrock, start)
    assert y @ y > 300 * s @ y
    matrix = inverse_hessian(optimizer, 10)
    picks_phi = isinstance(optimizer, torchqn.SSBroyden)
    assert_close(matrix, textbook.self_scaled(torch.eye(10).double(), s, y, picks_phi))
    assert_close(torch.linalg.eigvalsh(matrix).median(), 30 * (s @ y) / (y @ y))


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
@over(SELF_SCALED)
def test_the_scale_of_the_loss_does_not_change_the_iterates(make, scale):
    def final_point(factor):
        x = torch.linspace(-1, 0.5, 10, dtype=torch.float64, requires_grad=True)
        optimizer = make([x], max_iter=20, tolerance_grad=0, tolerance_change=0)
        # Both gradients are so large that the first trial has the same length.
        optimizer.step(lambda: 2.0**30 * factor * rosenbrock(x))
        return x.detach()

    assert_close(final_point(scale), final_point(1), rtol=1e-8, atol=0)


@pytest.mark.parametrize("shrink", [True, False])
@pytest.mark.parametrize("make", [torchqn.BFGS, partial(torchqn.NAQ, momentum=0)])
def test_plain_bfgs_shrinks_and_then_undoes_no_more_than_that(make, shrink):
    start = torch.linspace(-1, 0.5, 10, dtype=torch.float64)
    optimizer, points = iterates(make, rosenbrock, start, 25, initial_scaling=False, shrink=shrink)
    gradients = torch.stack([gradient(rosenbrock, point) for point in points])
    h, factors = torch.eye(10).double(), [1.0]
    for s, y in zip(points.diff(dim=0), gradients.diff(dim=0), strict=True):
        undoing = max(min(1, s @ y / (s @ torch.linalg.solve(h, s))), 1 / factors[-1])
        tau = float(max(undoing, y @ h @ y / (s @ y) / 30)) if shrink else 1
        h = textbook.bfgs(h / tau, s, y)
        factors.append(factors[-1] * tau)
    assert (factors[-1] < max(factors)) == shrink
    assert_close(inverse_hessian(optimizer, 10), h, rtol=0, atol=1e-7 * h.norm().item())


@pytest.mark.slow
@over({**SELF_SCALED, "plain BFGS": torchqn.BFGS, "NAQ": torchqn.NAQ})
def test_a_physics_informed_network_is_right_between_its_points(make):
    """Without the limit the error is about 1. With it, it is about 1e-4 by then."""
    problem = equations.poisson(0, width=24)
    train(make(problem.params, max_iter=500), problem.loss, 1)
    assert problem.error() < 1e-2
