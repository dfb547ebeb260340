"""`minimize` takes calls written for SciPy, and gives its results."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import Bounds, rosen, rosen_der

import torchqn
from problems import rosenbrock

START = np.array([-1.2, 1.0])


def shifted(x, shift):
    return rosen(x - shift), rosen_der(x - shift)


@pytest.mark.parametrize(
    ("fun", "positional", "named"),
    [
        (rosen, (), {"jac": rosen_der}),
        (rosen, (), {"jac": rosen_der, "method": None, "tol": 1e-12, "constraints": ()}),
        (rosen, ((), "BFGS", rosen_der), {}),
        (rosen, (), {"jac": rosen_der, "method": "CG", "options": {"gtol": 1e-8, "maxiter": None}}),
        (shifted, (), {"jac": True, "args": 0.5}),
        (shifted, (), {"jac": True, "args": np.array([0.5, 1])}),
        (shifted, (), {"jac": True, "args": [0.5]}),
        (shifted, ((0.5,),), {"jac": True, "method": "L-BFGS-B"}),
        (rosen, (), {"jac": rosen_der, "bounds": [(None, 0.5), (0, None)]}),
        (rosen, (), {"jac": rosen_der, "bounds": ((-2, 0.5), (0.3, 2))}),
        (rosen, (), {"jac": rosen_der, "bounds": np.array([[-2, 0.5], [-np.inf, 2]])}),
        (rosen, (), {"jac": rosen_der, "bounds": np.array([(None, 0.5), (0, None)])}),
        (rosen, (), {"jac": rosen_der, "bounds": Bounds([-2, -2], [0.5, np.inf])}),
        (rosen, (), {"jac": rosen_der, "bounds": Bounds(-2, 0.5)}),
        (
            rosen,
            (),
            {
                "jac": rosen_der,
                "method": "L-BFGS-B",
                "options": {"maxcor": 5, "maxls": 30, "ftol": 1e-14},
            },
        ),
    ],
)
def test_the_same_call_has_the_same_minimum(fun, positional, named):
    ours, theirs = (
        solve(fun, START, *positional, **named)
        for solve in (torchqn.minimize, scipy.optimize.minimize)
    )
    assert ours["success"]
    assert isinstance(ours.x, np.ndarray)
    np.testing.assert_allclose(ours["x"], theirs["x"], atol=1e-4)
    np.testing.assert_allclose(ours.jac, theirs.jac, atol=1e-2)
    assert START.tolist() == [-1.2, 1]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((0, 0.5), [0.5, 0.5]),
        ([None, 0.5], [0.5, 0.5]),
        ((np.array([0, 3.0]), np.array([0.5, 4])), [0.5, 3]),
        ([torch.tensor([0, 3.0]), torch.tensor([0.5, 4])], [0.5, 3]),
        (([0], [0.5]), [0.5, 0.5]),
        ([(0, 3), (0.5, 4)], [2, 2]),
        (torch.tensor([[0, 0.5], [3, 4]]), [0.5, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:this call of torchqn.minimize can be read in two ways")
def test_two_sides_stay_two_sides_and_two_pairs_are_two_variables(bounds, expected):
    result = torchqn.minimize(lambda x: (x - 2).square().sum(), np.zeros(2), bounds=bounds)
    assert result.x.tolist() == pytest.approx(expected)


def test_a_list_of_args_is_unpacked_if_the_function_takes_that():
    for fun in (
        lambda x, a, b: (x - a - b).square().sum(),
        lambda x, own: (x - sum(own)).square().sum(),
    ):
        assert torchqn.minimize(fun, [0.0], args=[1, 2]).x.item() == pytest.approx(3)


def test_the_limits_have_scipys_meanings():
    def solve(**options):
        return torchqn.minimize(rosen, START, jac=rosen_der, options=options)

    assert [solve(maxiter=count).nit for count in (0, 3)] == [0, 3]
    assert (solve(maxfun=7).nfev, solve(maxfun=7).success) == (7, False)
    assert 1e-7 < abs(solve(gtol=0.1).jac).max() <= 0.1


def test_ftol_is_relative_to_the_loss():
    losses = [1e6 * (rosen(START) + 1)]
    result = torchqn.minimize(
        lambda x: (1e6 * (rosen(x) + 1), 1e6 * rosen_der(x)),
        START,
        jac=True,
        options={"ftol": 1e-5},
        callback=lambda intermediate_result: losses.append(intermediate_result.fun),
    )
    changes = -np.diff(losses) / losses[:-1]
    assert (result.success, result.status) == (True, "change_tolerance")
    assert changes[-1] <= 1e-5 < changes[:-1].min()


def test_a_callback_gets_points_from_a_scipy_call_and_reports_from_ours():
    seen = []
    result = torchqn.minimize(rosen, START, jac=rosen_der, callback=seen.append)
    assert (len(seen), seen[-1].tolist()) == (result.nit, result.x.tolist())
    torchqn.minimize(rosenbrock, START, callback=lambda xk: seen.append(xk))
    assert isinstance(seen[-1], torchqn.Report)


def test_disp_prints_the_outcome(capsys):
    for disp in (False, True):
        torchqn.minimize(rosenbrock, START, options={"disp": disp})
        assert ("Converged" in capsys.readouterr().out) == disp


def test_the_result_is_a_mapping_with_an_inverse_hessian_for_numpy():
    result = torchqn.minimize(
        lambda x: (x @ (x * [1, 4]), 2 * x * [1, 4]), [1, 1], "BFGS", jac=True
    )
    assert dict(result).keys() >= {"x", "fun", "success", "hess_inv"}
    assert (result.get("nit"), result.get("maxcv"), "x" in result) == (result.nit, None, True)
    for matrix in (
        result.hess_inv.todense(),
        np.asarray(result.hess_inv),
        result.hess_inv @ np.eye(2),
    ):
        np.testing.assert_allclose(matrix, np.diag([1 / 2, 1 / 8]), atol=1e-2)
    with pytest.raises(KeyError):
        result["keys"]


def test_a_torch_function_may_bring_its_gradient_too():
    result = torchqn.minimize(rosenbrock, torch.tensor(START), jac=torch.func.grad(rosenbrock))
    torch.testing.assert_close(result.x, torch.ones(2, dtype=torch.float64))


@pytest.mark.parametrize(
    ("fun", "named", "message"),
    [
        (rosen, {}, "Pass jac="),
        (lambda x: np.sum(x**2), {}, "Pass jac="),
        (lambda x: float(np.exp(x).sum()), {}, "Pass jac="),
        (lambda x: np.square(x.tolist()).sum(), {}, "Pass jac="),
        (rosen, {"jac": "2-point"}, "'2-point'"),
        (rosen, {"jac": True}, r"must return \(value, gradient\)"),
        (rosen, {"jac": lambda x: x[:1]}, "jac returned 1 values"),
        (rosenbrock, {"constraints": {"type": "eq", "fun": sum}}, "constraints"),
        (rosenbrock, {"hess": scipy.optimize.rosen_hess}, "hess"),
        (rosenbrock, {"options": {"eps": 1e-8}}, "'eps'"),
        (rosenbrock, {"options": {"maxiter": 3, "max_iter": 3}}, "same option"),
        (rosenbrock, {"method": "SLSQP"}, "SLSQP"),
        (rosenbrock, {"bounds": [(0, 1)] * 3}, "3 pairs"),
        (rosenbrock, {"bounds": [0, 1, 2]}, "a pair"),
        (rosenbrock, {"bounds": [(0, 1)] * 2, "method": "BFGS"}, "'bounds'"),
    ],
)
def test_what_cannot_be_honoured_is_named(fun, named, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchqn.minimize(fun, START, **named)


@pytest.mark.slow
def test_scipy_is_not_needed():
    script = """
import sys; sys.modules["scipy"] = None
import torchqn
print(torchqn.minimize(lambda x: (x @ x, 2 * x), [1.0], jac=True, bounds=[(0.5, None)]).x)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[0.5]\n"
