"""Each step rule against its definition."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchqn
from problems import bowl, gradient, inverse_hessian, iterates, over, rosenbrock, variable

START = torch.linspace(-2, 0.5, 5, dtype=torch.float64)
LINE_SEARCHING = {
    kind.__name__: kind
    for kind in (
        torchqn.GradientDescent,
        torchqn.Newton,
        torchqn.BFGS,
        torchqn.LBFGS,
        torchqn.MLBFGS,
        torchqn.NAQ,
    )
}


def barrier(x):
    """Standard self-concordant."""
    return (x * torch.arange(1, len(x) + 1) - x.log()).sum() + x.sum() ** 2


@pytest.mark.parametrize("rule", ["armijo", "wolfe", "strong_wolfe"])
def test_searches_meet_their_conditions(rule):
    _, points = iterates(torchqn.LBFGS, rosenbrock, START, 25, line_search_fn=rule, c1=0.2, c2=0.4)
    for x, step in zip(points, points.diff(dim=0), strict=False):
        first, last = gradient(rosenbrock, x) @ step, gradient(rosenbrock, x + step) @ step
        assert rosenbrock(x + step) <= rosenbrock(x) + 0.2 * first
        assert rule == "armijo" or last >= 0.4 * first
        assert rule != "strong_wolfe" or last <= -0.4 * first


@pytest.mark.parametrize("k", [2, 5])
def test_the_adaptive_step_is_its_formula(k):
    _, points = iterates(
        torchqn.GradientDescent,
        barrier,
        START.exp(),
        1,
        line_search_fn="adaptive",
        self_concordance=k,
    )
    g = gradient(barrier, points[0])
    rho, delta = g @ g, (g @ torch.func.hessian(barrier)(points[0]) @ g).sqrt()
    assert_close(points[1], points[0] - rho / ((delta + k * rho / 2) * delta) * g)


@over({name: kind for name, kind in LINE_SEARCHING.items() if name != "NAQ"})
def test_each_adaptive_step_decreases_the_loss_by_the_published_bound(make):
    optimizer, points = iterates(make, barrier, START.exp(), 12, line_search_fn="adaptive")
    assert optimizer.report.evaluations == len(points), "no step needed backtracking"
    for x, step in zip(points, points.diff(dim=0), strict=False):
        eta = -gradient(barrier, x) @ step / (step @ torch.func.hessian(barrier)(x) @ step).sqrt()
        assert barrier(x) - barrier(x + step) >= eta - eta.log1p() - 1e-14


@pytest.mark.parametrize(("curvature", "step"), [(1, 1), (4, 1 / 4), (20, 1 / 16), (100, 1 / 1100)])
def test_the_hybrid_step_tries_three_lengths_before_the_adaptive_one(curvature, step):
    optimizer, points = iterates(
        torchqn.GradientDescent,
        lambda x: curvature * x @ x / 2,
        variable(1),
        1,
        line_search_fn="hybrid",
    )
    assert points[1].item() == pytest.approx(1 - step * curvature)
    assert optimizer.report.hvps == (curvature == 100)


@pytest.mark.parametrize("rule", ["exact", "adaptive", "hybrid"])
@over(LINE_SEARCHING)
def test_curvature_steps_fall_back_where_the_loss_is_not_convex(make, rule):
    def wells(x):
        return (x.square() - 1).square().sum() + bowl(x) / 10

    optimizer, points = iterates(
        make, wells, START / 20, 400, line_search_fn=rule, tolerance_grad=1e-7
    )
    assert optimizer.report.status == "gradient_tolerance"
    assert torch.stack([wells(point) for point in points]).diff().max() < 1e-12


def test_hessian_pairs_use_the_product_that_the_adaptive_step_took():
    optimizer, points = iterates(
        torchqn.LBFGS, bowl, START, 3, line_search_fn="adaptive", pairs="hvp"
    )
    step = points[3] - points[2]
    assert_close(
        optimizer.inverse_hessian_product(torch.func.hessian(bowl)(points[2]) @ step), step
    )
    assert (optimizer.report.hvps, optimizer.report.evaluations) == (3, 4)


@over({"SR1": torchqn.SR1, "LSR1": partial(torchqn.LSR1, history_size=3)})
def test_trust_region_steps_meet_the_optimality_conditions(make):
    x = START.clone().requires_grad_()
    optimizer = make([x], max_iter=1)
    optimizer.step(lambda: rosenbrock(x))
    kinds = set()
    while optimizer.report.grad_norm > 1e-4 and optimizer.report.total_iterations < 100:
        b, origin = inverse_hessian(optimizer, 5).inverse(), x.detach().clone()
        radius = optimizer.state_dict()["state"][0]["radius"]
        trials = []
        optimizer.step(lambda trials=trials: trials.append(x.detach().clone()) or rosenbrock(x))
        p, g = trials[1] - origin, gradient(rosenbrock, origin)
        sigma, lowest = -p @ (g + b @ p) / (p @ p), torch.linalg.eigvalsh(b)[0]
        tolerance = 1e-6 * b.norm()
        assert (b @ p + sigma * p + g).norm() <= tolerance * p.norm()
        assert sigma >= max(0, -lowest) - tolerance
        assert p.norm() <= radius * (1 + 1e-6)
        assert sigma * (1 - p.norm() / radius) <= tolerance
        kinds.add("indefinite" if lowest < 0 else "boundary" if sigma > tolerance else "interior")
    assert kinds == {"indefinite", "boundary", "interior"}
