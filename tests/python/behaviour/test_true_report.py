""" "Converged" is said where the least loss has been reached, and nowhere else."""

import os
from functools import partial

import pytest
import torch

import random_problems
import torchqn
from problems import DEFAULTS, ITERATIVE, over, rosenbrock, train, variable

pytestmark = pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")

QUASI_NEWTON = {name: DEFAULTS[name] for name in ("LBFGS", "BFGS", "SSBroyden")}
each_precision = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def solve(make, x, loss, **options):
    return train(make([x], max_iter=5000, **{"max_eval": 3000, **options}), lambda: loss(x), 1)


@pytest.mark.slow
def test_random_problems_make_no_false_claim_and_miss_few():
    runs = [
        random_problems.run(seed)
        for seed in range(int(os.environ.get("TORCHQN_PROPERTY_RUNS", "280")))
    ]
    assert [run.seed for run in runs if run.is_false] == []
    smooth = [run for run in runs if run.problem.family in random_problems.SMOOTH]
    assert sum(run.is_solved for run in smooth) > 0.7 * len(smooth)
    assert random_problems.share_claimed(smooth) > 0.95


@pytest.mark.slow
@over(DEFAULTS)
def test_each_method_meets_each_family_of_problems(make):
    problems = {seed: random_problems.Problem(seed) for seed in range(100)}
    seeds = {own.family: seed for seed, own in problems.items() if not own.is_bounded}
    assert len(seeds) == len(random_problems.SMOOTH) + len(random_problems.KINKED)
    runs = [random_problems.run(seed, make) for seed in seeds.values()]
    assert [run.seed for run in runs if run.is_false] == []
    assert any(run.is_solved and run.is_claimed for run in runs)


@over(DEFAULTS)
def test_rosenbrock_from_far_away_in_float32(make):
    report = solve(make, variable(-1200, 1000, dtype=torch.float32), rosenbrock)
    # The valley's floor, from a loss of 2e14.
    assert report.loss < 2e6
    assert report.loss < 1e-6 or not report.converged


@over(QUASI_NEWTON)
def test_an_exponential_fit_that_starts_at_a_loss_of_1e25(make):
    t = torch.linspace(0, 10, 30)
    report = solve(
        make,
        variable(1, 3, dtype=torch.float32),
        lambda p: (p[0] * (p[1] * t).exp() - 2 * (0.3 * t).exp()).square().mean(),
    )
    # At least as good as predicting zero.
    assert report.loss <= 1.001 * (2 * (0.3 * t).exp()).square().mean()
    assert report.loss < 1e-6 or not report.converged


@over(DEFAULTS)
def test_a_kink_is_no_minimum_and_is_named(make):
    report = solve(
        make, variable(-1.2, 1), lambda p: 8 * (p[1] - p[0] ** 2).abs() + (1 - p[0]) ** 2
    )
    # The kink's floor is below 4.84 all the way from the start.
    assert report.loss < 4.84
    assert report.loss < 1e-8 or not report.converged
    assert report.converged or report.status == "max_eval" or "kink" in report.message
    assert make is not torchqn.LBFGS or report.status != "max_eval"


@each_precision
def test_an_infinite_slope_at_a_bound_hides_no_other_variable(dtype):
    x = variable(1, 0, dtype=dtype)
    report = solve(torchqn.LBFGS, x, lambda p: p[0].sqrt() + (p[1] - 2) ** 2, bounds=(0, 9))
    assert x[0] < 0.01
    assert report.loss < 1e-6 or not report.converged


@over(QUASI_NEWTON)
def test_a_linear_fit_with_features_of_very_different_scales_is_solved_and_says_so(make):
    for seed in range(60 if make is torchqn.LBFGS else 10):
        torch.manual_seed(seed)
        features = torch.randn(100, 3) * torch.tensor([1e5, 10, 1])
        targets = features @ torch.tensor([2e-5, 0.3, -1]) + 0.1 * torch.randn(100)
        best = torch.linalg.lstsq(features.double(), targets.double()[:, None], driver="gelsd")
        report = solve(
            make,
            variable(0, 0, 0, dtype=torch.float32),
            lambda w, a=features, b=targets: (a @ w - b).square().mean(),
        )
        assert report.converged, seed
        assert report.loss == pytest.approx(best.residuals.item() / 100, rel=1e-4), seed


@each_precision
@over(DEFAULTS)
def test_a_small_gradient_is_no_evidence_where_a_parameter_is_huge(make, dtype):
    for start in (0, 3e9):
        x = variable(0, start, dtype=dtype)
        report = solve(make, x, lambda p: (p[0] - 1) ** 2 + (p[1] / 1e9 - 1) ** 2 + 1)
        # A sample of length 0.01 does not change such a parameter in float32.
        assert report.converged or make.__name__.startswith("Sampled")
        assert report.loss == pytest.approx(1, abs=1e-5) or not report.converged


@each_precision
@pytest.mark.parametrize("noise", [0, 1e-3, 1])
@over(QUASI_NEWTON)
def test_a_well_posed_fit_says_that_it_has_converged(make, noise, dtype):
    t = torch.linspace(0, 4, 40, dtype=dtype)
    data = 3 * (-0.7 * t).exp() + 1 + 0.1 * noise * torch.randn_like(t)
    x = variable(1, 1, 0, dtype=dtype)
    report = solve(make, x, lambda p: (p[0] * (-p[1] * t).exp() + p[2] - data).square().sum())
    assert report.converged
    assert x.tolist() == pytest.approx([3, 0.7, 1], abs=1e-4 + 0.3 * noise)


@pytest.mark.parametrize("value", [0.0, 3.0])
@over({name: make for name, make in ITERATIVE.items() if name != "LBFGS-fixed"})
def test_a_constant_loss_with_a_gradient_is_a_failed_search(make, value):
    x, ones = variable(1, 2), torch.ones(2, dtype=torch.float64)

    def closure():
        x.grad = ones
        return torch.tensor(value, dtype=torch.float64)

    for _ in range(2):
        report = train(make([x], hvp="finite_difference"), closure, 2)
        assert report.status == "line_search_failed"
        assert (x.tolist(), ones.tolist()) == ([1, 2], [1, 1])


def test_a_tolerance_of_the_users_needs_no_further_evidence():
    report = solve(
        torchqn.LBFGS, variable(3e9), lambda p: (p / 1e9 - 1).square().sum(), tolerance_grad=1e-7
    )
    assert (report.status, report.evaluations) == ("gradient_tolerance", 1)


@pytest.mark.parametrize("seed", range(12))
def test_a_search_or_examination_that_max_eval_cuts_short_is_settled_by_a_later_step(seed):
    torch.manual_seed(seed)
    features = torch.randn(50, 8)
    w = torch.zeros(8, requires_grad=True)
    report = train(
        torchqn.LBFGS([w], max_eval=25), lambda: 1e3 * (features @ w - 1).square().sum(), 30
    )
    assert (report.converged, report.evaluations) == (True, 1)


# The first-order methods size their later trials by the last decrease, which can overshoot.
@pytest.mark.parametrize("deviation", [0.3, 0.3**0.5])
@over({**DEFAULTS, "bounded": partial(torchqn.LBFGS, bounds=(None, 9))})
def test_the_first_trials_keep_a_deviation_positive(make, deviation):
    draws = deviation * torch.randn(500, dtype=torch.float64)
    sigma = variable(0.55)
    if make in (torchqn.GradientDescent, torchqn.NonlinearCG):
        make = partial(make, max_step=0.25)
    report = solve(make, sigma, lambda s: -torch.distributions.Normal(0, s).log_prob(draws).mean())
    assert report.converged
    assert sigma.item() == pytest.approx(draws.square().mean().sqrt().item(), rel=1e-4)


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1, 1e4])
@pytest.mark.parametrize("lr", [0.1, 1])
@over({name: DEFAULTS[name] for name in ("LBFGS", "SSBroyden", "NonlinearCG", "LSR1")})
def test_the_first_trial_goes_half_as_far_as_torchs(make, lr, scale):
    def first_move(kind):
        x, seen = variable(3, -4, 5), []

        def closure():
            seen.append(x.detach().clone())
            x.grad = 2 * scale * seen[-1]
            return scale * seen[-1].square().sum()

        kind([x], lr, max_iter=1, max_eval=9).step(closure)
        return (seen[1] - seen[0]).norm().item()

    peer = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")
    assert first_move(make) == pytest.approx(first_move(peer) / 2, rel=1e-9)


@pytest.mark.parametrize("rule", ["strong_wolfe", "wolfe", "armijo"])
@over({**QUASI_NEWTON, "NAQ": torchqn.NAQ, "Newton": torchqn.Newton})
def test_a_small_lr_does_not_slow_a_search(make, rule):
    weights = torch.arange(1.0, 11, dtype=torch.float64)
    small, usual = (
        solve(make, variable(*weights), lambda x: weights @ x.square(), lr=lr, line_search_fn=rule)
        for lr in (0.01, 1)
    )
    assert small.converged
    assert small.evaluations <= 2 * usual.evaluations


@each_precision
@over(QUASI_NEWTON)
def test_a_minimum_on_a_kink_says_so(make, dtype):
    x = variable(3, dtype=dtype)
    report = solve(make, x, lambda p: (3 * (p - 0.3).abs() + (p - 1) ** 2).sum())
    assert report.converged
    assert report.loss == pytest.approx(0.49, rel=1e-5)


@pytest.mark.parametrize("start", [0, 1e-12, -1e-9])
@over({**QUASI_NEWTON, "MLBFGS": torchqn.MLBFGS, "NonlinearCG": torchqn.NonlinearCG})
def test_a_kink_does_not_hide_a_parameter_that_is_still_near_zero(make, start):
    # In units of 2,000 and of 3e-5, the valley's floor falls all the way to (1, 1).
    def loss(p):
        u, v = p[0] / 2000, p[1] / 3e-5
        return 8 * (v - 2 + u).abs() + (1 - u) ** 2 + 1

    report = solve(make, variable(start, 0), loss)
    # The valley's floor, from a loss of 18.
    assert report.loss < 2.001
    assert not report.converged or report.loss == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("seed", [194, 2092, 3630, 4557])
def test_random_problems_of_that_kind_make_no_false_claim(seed):
    assert not random_problems.run(seed).is_false


def test_a_minimum_whose_probes_underflow_float32_says_so():
    x = variable(1e-44, -1e-44, dtype=torch.float32)
    assert solve(torchqn.BFGS, x, lambda p: (2 * p[0] + p[1]).abs() + p[1].abs()).converged


@pytest.mark.parametrize("kind", [torchqn.LBFGS, torchqn.LevenbergMarquardt])
def test_a_step_draws_a_bar_with_its_loss_on_request(kind, capsys):
    x = variable(-1.2, 1)
    optimizer = kind([x], max_iter=3, progress=True)
    optimizer.step(lambda: rosenbrock(x))
    first, *_, last = capsys.readouterr().err.split("\r")[1:]
    assert first.startswith(f"[{10 * '#':30}] 1/3 iterations, loss ")
    assert last == f"[{30 * '#'}] 3/3 iterations, loss {optimizer.report.loss:.3e}, max_iter\n"
    assert "progress" not in optimizer.state_dict()["param_groups"][0]
    optimizer.progress = False
    optimizer.step(lambda: rosenbrock(x))
    assert capsys.readouterr() == ("", "")


def test_an_exception_ends_the_bars_line(capsys):
    x = variable(1)
    with pytest.raises(ZeroDivisionError):
        torchqn.LBFGS([x], progress=True).step(lambda: 1 / 0)
    assert capsys.readouterr().err.endswith("stopped\n")


def test_a_class_without_iterations_has_no_bar():
    with pytest.raises(TypeError, match="does not support the option 'progress'"):
        torchqn.StochasticGaussNewton([variable(1)], progress=True)
