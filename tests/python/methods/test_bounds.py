import math
from itertools import pairwise
from statistics import median

import numpy as np
import pytest
import scipy.optimize
import torch

import torchqn
from problems import Bowl, gradient, inverse_hessian, positive_definite, rosenbrock, train, variable


def test_a_minimum_on_a_bound_is_reached_without_leaving_the_box():
    x = variable(0.5)

    def closure():
        assert 0 <= x <= 1
        return (x**1.5 + x).sum()

    assert train(torchqn.LBFGS([x], bounds=(0, 1)), closure).converged
    assert x.item() == 0


def test_rosenbrock_converges_by_the_projected_gradient():
    x = variable(-1.2, 1)
    report = train(
        torchqn.LBFGS([x], bounds=(None, torch.tensor([0.5, math.inf]))), lambda: rosenbrock(x)
    )
    assert report.status == "gradient_tolerance"
    assert x.tolist() == [0.5, pytest.approx(0.25, abs=1e-8)]


def random_problem(seed, size):
    """A quadratic or not, on a box with some sides missing and some variables fixed."""
    torch.manual_seed(seed)
    weights = 10 ** (2 * torch.rand(size, dtype=torch.float64))
    centre, start, lower = torch.randn(3, size, dtype=torch.float64)
    upper = lower + 2 * torch.rand(size) * (torch.rand(size) > 0.05)
    lower[torch.rand(size) < 0.3], upper[torch.rand(size) < 0.3] = -math.inf, math.inf

    def function(x):
        error = x - centre
        own = error.square() if seed % 2 else error.square() / 10 + torch.logaddexp(error, -error)
        return (weights @ own + 5 * x.diff().square().sum()) / size

    return function, start, lower, upper


@pytest.mark.slow
def test_it_finds_scipys_optimum_in_as_few_evaluations():
    ratios = []
    for seed, size in enumerate([2, 3, 10, 10, 50, 50, 300, 300, 3000, 3000, 100_000, 100_000]):
        function, start, lower, upper = random_problem(seed, size)

        def inside(x, function=function, lower=lower, upper=upper):
            assert ((lower <= x) & (x <= upper)).all()
            return function(x)

        def with_gradient(x, function=function):
            return function(torch.tensor(x)).item(), gradient(function, torch.tensor(x)).numpy()

        tolerance = 1e-5 / size
        peer = scipy.optimize.minimize(
            with_gradient,
            start.numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower.numpy(), upper.numpy()),
            options={"gtol": tolerance, "ftol": 0},
        )
        ours = torchqn.minimize(
            inside,
            start,
            bounds=(lower, upper),
            history_size=10,
            tolerance_grad=tolerance,
            tolerance_change=0,
        )
        assert ours.success
        assert ours.fun == pytest.approx(peer.fun, rel=1e-10)
        np.testing.assert_allclose(ours.x, peer.x, atol=1e-4)
        ratios.append(ours.nfev / peer.nfev)
    assert median(ratios) <= 1.2


def textbook_target(b, x, g, lower, upper):
    """The Cauchy point, one breakpoint at a time, and then the minimum over the free variables."""
    times = torch.where(g < 0, (x - upper) / g, (x - lower) / g).nan_to_num(math.inf, math.inf)
    edges = [0, *sorted(set(times[times > 0].tolist()) | {math.inf})]
    for begin, end in pairwise(edges):
        z, d = (x - begin * g).clamp(lower, upper) - x, -g * (times > begin)
        step = max(0, -(g + b @ z) @ d / (d @ b @ d)) if d.any() else 0
        if begin + step < end:
            break
    cauchy = torch.where(
        times <= begin + step, torch.where(g < 0, upper, lower), x - (begin + step) * g
    )
    free = (lower < cauchy) & (cauchy < upper)
    cauchy[free] -= torch.linalg.solve(b[free][:, free], (g + b @ (cauchy - x))[free])
    return cauchy.clamp(lower, upper)


@pytest.mark.parametrize(("seed", "size"), [*((seed, 80) for seed in range(6)), (0, 700)])
def test_the_first_trial_is_the_textbook_point(seed, size):
    torch.manual_seed(seed)
    matrix, pull = (
        positive_definite(torch.logspace(-1, 1, size)),
        3 * torch.randn(size, dtype=torch.float64),
    )
    upper = torch.rand(size, dtype=torch.float64) * (1 + seed)
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    optimizer = torchqn.LBFGS([x], bounds=(-upper, upper), max_iter=1, history_size=3)
    for iteration in range(6):
        b, origin, trials = inverse_hessian(optimizer, size).inverse(), x.detach().clone(), []
        optimizer.step(
            lambda trials=trials: trials.append(x.detach().clone()) or x @ matrix @ x / 2 - pull @ x
        )
        if iteration > 0:
            torch.testing.assert_close(
                trials[1], textbook_target(b, origin, matrix @ origin - pull, -upper, upper)
            )


def test_bounds_may_change_or_come_between_steps():
    weights = torch.logspace(0, 2, 30, dtype=torch.float64)
    x, upper = torch.zeros_like(weights, requires_grad=True), torch.full_like(weights, 2)
    optimizer = torchqn.LBFGS([x], max_iter=3, history_size=5)
    for bounds, history, most in ((None, 5, 2), ((0, upper), 5, 0.5), ((0, 0.25), 2, 0.25)):
        optimizer.param_groups[0].update(bounds=bounds, history_size=history)
        train(optimizer, lambda: weights @ (x - 1 / weights).square(), 1)
        upper.numpy()[:] = most
        train(optimizer, lambda: weights @ (x - 1 / weights).square(), 1 if bounds is None else 200)
        if bounds is not None:
            torch.testing.assert_close(x.detach(), (1 / weights).clamp(max=most), rtol=0, atol=1e-6)
        upper.numpy()[:] = 2


def test_bounds_for_each_parameter_and_each_group():
    a, b, c = variable(5, 5), variable(-5), variable(0)
    groups = [{"params": [a, b]}, {"params": [c], "bounds": (None, -3)}]
    optimizer = torchqn.LBFGS(groups, bounds=([torch.tensor([2.0, -9]), None], [None, 0.5]))
    # The start is projected before the first evaluation.
    assert optimizer.step(lambda: (torch.cat([a, b, c]) - 1).square().sum()) == 16 + 16 + 36 + 16
    assert torch.cat([a, b, c]).tolist() == [2, pytest.approx(1), 0.5, -3]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("rule", [None, "armijo", "strong_wolfe"])
def test_a_bound_that_the_dtype_cannot_hold_is_rounded_inward(dtype, rule):
    x = variable(0, 0, dtype=dtype)

    def closure():
        assert x.abs().max().item() <= 0.1
        return (x.float() - torch.tensor([1, -1])).square().sum()

    assert train(torchqn.LBFGS([x], bounds=(-0.1, 0.1), line_search_fn=rule), closure).converged
    assert x.tolist() == pytest.approx([0.1, -0.1], rel=torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "parameter 0 has a lower bound above its upper"),
        ({"bounds": ([0, torch.tensor([0.0, 2])], 1)}, "parameter 1 has a lower bound above"),
        ({"bounds": (math.nan, 1)}, "NaN"),
        ({"bounds": (math.inf, None)}, "no finite value"),
        ({"bounds": 1}, r"pair \(lower, upper\)"),
        ({"bounds": ("0", 1)}, "each side of bounds"),
        ({"bounds": ([0, 0, 0], 1)}, "has 3 items"),
        ({"bounds": (torch.zeros(3), 1)}, "does not broadcast"),
        ({"bounds": (0, 1), "line_search_fn": "adaptive"}, "bounds.*'adaptive'"),
        ({"bounds": (0, 1), "pairs": "hvp"}, "bounds.*pairs='hvp'"),
    ],
)
def test_bad_bounds_are_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchqn.LBFGS(Bowl().params, **options)
