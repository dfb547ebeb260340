"""LevenbergMarquardt's closures, refusals and results. test_jacobians.py checks its steps."""

import copy
import math
import pickle

import pytest
import torch
from scipy.optimize import curve_fit
from torch import nn
from torch.testing import assert_close

import nist_problems
import random_problems
import torchqn
from problems import assert_same_state, flat, rosenbrock, train, variable, with_backward
from support import equations, networks
from torchqn import LevenbergMarquardt


class Fit:
    def __init__(self, points=40, dtype=torch.float64, device="cpu", width=8):
        torch.manual_seed(0)
        self.net = networks.perceptron((1, width, 1)).to(device, dtype)
        self.params = list(self.net.parameters())
        self.x = torch.linspace(-1, 1, points, dtype=dtype, device=device)[:, None]

    def residuals(self):
        return self.net(self.x) - (3 * self.x).sin()

    def __call__(self):
        return self.residuals().square().sum()


@pytest.mark.parametrize("points", [12, 40])
@pytest.mark.parametrize(
    ("dtype", "loss"), [(torch.float64, 1e-6), (torch.float32, 1e-6), (torch.bfloat16, 0.1)]
)
def test_it_fits_a_network(device, points, dtype, loss):
    fit = Fit(points, dtype, device)
    assert train(LevenbergMarquardt(fit.params, max_iter=100), fit, 1).loss < loss


def in_chunks(fit):
    for part in fit.x.split(15):
        (fit.net(part) - (3 * part).sin()).square().sum().backward()
    return 0.0


@pytest.mark.parametrize(
    "closure",
    [
        lambda fit: with_backward(fit)().detach(),
        lambda fit: torch.autograd.backward([fit() / 2, fit() / 2]),
        lambda fit: fit.residuals().square().backward(torch.ones_like(fit.x)),
        in_chunks,
        Fit.residuals,
        lambda fit: fit.residuals().split(39),
    ],
)
def test_every_kind_of_closure_gives_the_same_iterates(closure):
    plain, other = Fit(), Fit()
    first = LevenbergMarquardt(plain.params, max_iter=5).step(plain)
    assert_close(LevenbergMarquardt(other.params, max_iter=5).step(lambda: closure(other)), first)
    assert_close(flat(other.params), flat(plain.params), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (
            lambda fit: nn.functional.multi_margin_loss(fit.net(fit.x).T, torch.tensor([0])),
            "MultiMargin",
        ),
        (lambda fit: fit() + fit.params[2].abs().sum(), "parameter 2 .*Abs"),
        (lambda fit: fit() + fit.params[0].sum(), "a linear term"),
        (lambda fit: fit() - 2 * fit.residuals()[:3].square().sum(), "negative weight"),
        (lambda fit: (u := fit.residuals().square()).sum() + (u - 1).square().sum(), "twice"),
    ],
)
def test_another_loss_is_refused_with_its_cause_before_anything_moves(loss, cause):
    fit = Fit(width=70)
    start, optimizer = flat(fit.params), LevenbergMarquardt(fit.params)
    with pytest.raises(ValueError, match=f"{cause}.*SSBroyden"):
        optimizer.step(lambda: loss(fit))
    assert torch.equal(flat(fit.params), start)
    assert train(optimizer, fit, 1).loss < 0.01


def test_what_it_cannot_do_is_named():
    fit = Fit()
    with pytest.raises(ValueError, match=r"bounds.*LBFGS"):
        torchqn.StochasticGaussNewton(fit.params, bounds=(0, 1))
    with pytest.raises(ValueError, match="grad_scaler"):
        LevenbergMarquardt(fit.params, grad_scaler=torch.amp.GradScaler("cpu")).step(fit)
    with pytest.raises(ValueError, match=r"15000 bytes.*max_dense_bytes=14999.*solver=.auto"):
        LevenbergMarquardt(fit.params, max_dense_bytes=14999, solver="dense").step(fit)
    with pytest.raises(ValueError, match="needs the loss's graph"):
        torchqn.minimize(lambda x: (x @ x, 2 * x), torch.ones(2), "LevenbergMarquardt", jac=True)


@pytest.mark.parametrize(
    "options", [{}, {"scaling": True, "weight_decay": 1e-6}, {"solver": "low_rank"}]
)
@pytest.mark.parametrize("points", [12, 40])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_chunking_and_saving_change_no_bit(dtype, points, options):
    whole, parts = Fit(points, dtype), Fit(points, dtype)
    reference = LevenbergMarquardt(whole.params, max_iter=8, **options)
    reference.step(whole)
    optimizer = LevenbergMarquardt(parts.params, max_iter=1, **options)
    for step in range(8):
        optimizer.step(parts)
        if step % 3 == 0:
            parts, optimizer = pickle.loads(pickle.dumps((parts, optimizer)))
    assert torch.equal(flat(parts.params), flat(whole.params))


@pytest.mark.parametrize("calls", range(1, 8))
def test_an_exception_or_a_spent_budget_leaves_an_accepted_point(calls):
    fit, seen = Fit(), []
    accepted = [flat(fit.params)]

    def closure():
        seen.append(None)
        if len(seen) > calls:
            raise KeyboardInterrupt
        return fit()

    optimizer = LevenbergMarquardt(fit.params, callback=lambda _: accepted.append(flat(fit.params)))
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    assert torch.equal(flat(fit.params), accepted[-1])
    optimizer.param_groups[0]["max_eval"] = calls
    report = train(optimizer, fit, 1)
    assert (report.status, report.loss) == ("max_eval", fit().item())
    assert report.evaluations <= calls


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_rosenbrock_converges_at_any_scale(scale):
    x = variable(-1.2, 1)
    assert train(LevenbergMarquardt([x]), lambda: scale * rosenbrock(x), 2).converged
    assert x.tolist() == pytest.approx([1, 1], abs=1e-6)


def test_a_trial_that_is_not_finite_is_rejected_and_a_loss_that_never_is_reported():
    x = variable(5)
    assert train(LevenbergMarquardt([x]), lambda: (x.log() + 3).square().sum(), 2).converged
    assert x.item() == pytest.approx(math.exp(-3))
    with pytest.warns(UserWarning, match="non_finite"):
        LevenbergMarquardt([x]).step(lambda: x.square().sum() * math.nan)


def test_maximize_max_step_and_groups():
    a, b, points = variable(0), variable(0), [torch.zeros(2)]
    groups = [{"params": [a]}, {"params": [b], "weight_decay": 2}]
    optimizer = LevenbergMarquardt(
        groups, maximize=True, max_step=0.25, callback=lambda _: points.append(flat([a, b]))
    )
    assert train(optimizer, lambda: -((a - 1) ** 2 + (b - 1) ** 2).sum(), 2).converged
    assert [a.item(), b.item()] == pytest.approx([1, 0.5])
    assert torch.stack(points).diff(dim=0).norm(dim=1).max() == pytest.approx(0.25)


def test_frozen_unused_empty_complex_and_lazy_parameters():
    z = torch.zeros(2, dtype=torch.complex128, requires_grad=True)
    frozen, unused, empty = torch.ones(2, dtype=torch.float64), variable(7), variable()
    layer, x = nn.LazyLinear(1, dtype=torch.float64), torch.randn(9, 2, dtype=torch.float64)
    optimizer = LevenbergMarquardt([z, frozen, unused, empty, *layer.parameters()])
    assert train(optimizer, lambda: (1j * z - frozen, layer(x)[:, 0] - x[:, 0]), 2).converged
    assert_close(z.detach(), -1j * frozen, rtol=0, atol=1e-7)
    assert (frozen.tolist(), unused.item()) == ([1, 1], 7)
    assert_close(layer.weight, torch.tensor([[1.0, 0]], dtype=torch.float64), rtol=0, atol=1e-7)


def test_a_failed_load_and_a_copy_keep_the_damping():
    fit = Fit()
    optimizer = LevenbergMarquardt(fit.params, max_iter=3)
    optimizer.step(fit)
    saved = optimizer.state_dict()
    spoilt = copy.deepcopy(saved)
    spoilt["state"][0]["damping"] = -1.0
    with pytest.raises(ValueError, match="damping"):
        optimizer.load_state_dict(spoilt)
    assert_same_state(copy.deepcopy(optimizer).state_dict(), saved)


@pytest.mark.parametrize("shape", [(6, 10), (10, 6)], ids=["dual", "primal"])
def test_it_finds_the_solution_where_the_normal_matrix_is_singular_in_rounding(shape):
    left, _, right = torch.linalg.svd(torch.randn(shape, dtype=torch.float64), full_matrices=False)
    values = torch.logspace(0, -9, 6, dtype=torch.float64)
    matrix, solution = (left * values) @ right, right.sum(0)
    x = torch.zeros_like(solution, requires_grad=True)
    options = {"max_iter": 10, "tolerance_grad": 0, "scaling": False, "initial_damping": 1e-22}
    LevenbergMarquardt([x], **options).step(lambda: matrix @ (x - solution))
    # The last direction is 1e-18 of the normal matrix, so only J itself can show it.
    assert_close(x, solution, rtol=0, atol=1e-4)


def test_the_covariance_is_scipys():
    t = torch.linspace(0, 4, 40, dtype=torch.float64)
    data = 3 * (-0.7 * t).exp() + 1 + 0.05 * torch.randn_like(t)

    def curve(t, a, b, c):
        return a * math.e ** (-b * t) + c

    values, covariance = curve_fit(
        curve, t.numpy(), data.numpy(), [1, 1, 0], xtol=1e-14, ftol=1e-14
    )
    result = torchqn.minimize(lambda p: curve(t, *p) - data, [1, 1, 0], "levenberg-marquardt")
    assert result.success
    assert_close(result.x, torch.tensor(values), rtol=1e-6, atol=0)
    assert_close(result.covariance(), torch.tensor(covariance), rtol=1e-4, atol=0)


@pytest.mark.parametrize(("points", "cause"), [(2, "only 2 residuals"), (9, "can undo")])
def test_the_covariance_says_when_the_parameters_are_not_determined(points, cause):
    p, t = variable(1, 2), torch.linspace(1, 2, points, dtype=torch.float64)
    optimizer = LevenbergMarquardt([p])
    with pytest.raises(RuntimeError, match=r"Call step\(\) first"):
        optimizer.covariance()
    optimizer.step(lambda: p[0] * p[1] * t - t**2)
    with pytest.raises(ValueError, match=f"not determined.*{cause}"):
        optimizer.covariance()


@pytest.mark.slow
def test_nists_certified_values_and_deviations(data):
    runs = list(nist_problems.runs(data("nist")))
    fits = {run.name: nist_problems.fit_with_deviations(run) for run in runs}
    solved = [run for run in runs if run.is_solved_by(fits[run.name][0])]
    # A regression limit: from a far start, rounding can lead to another local minimum.
    assert len(solved) >= 53
    # The residuals of Lanczos1 are themselves at the rounding of float64.
    for run in (own for own in solved if not own.name.startswith("Lanczos1")):
        assert_close(fits[run.name][1], run.certified_deviations, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_random_sums_of_squares_make_no_false_claim():
    runs = random_problems.run_as_squares(range(150))
    assert [run.seed for run in runs if run.is_false] == []
    assert sum(run.is_solved for run in runs) > 0.9 * len(runs) > 40
    assert random_problems.share_claimed(runs) > 0.9


@pytest.mark.slow
def test_it_solves_an_inverse_problem():
    problem = equations.inverse_heat(0)
    optimizer = LevenbergMarquardt(problem.params, max_iter=60)
    optimizer.step(problem.loss)
    assert optimizer.jacobian_methods() == ["one_pass"] * 7
    assert problem.error() < 1e-3
