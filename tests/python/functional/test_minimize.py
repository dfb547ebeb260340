import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import torch

import torchqn
from problems import DEFAULTS, bowl, gradient, rosenbrock


@pytest.mark.parametrize("method", [*DEFAULTS, "l-bfgs", "nonlinear_cg", None, torchqn.LSR1])
def test_each_method_by_name_or_class(method):
    start = torch.zeros(2, 2, dtype=torch.float64)
    result = torchqn.minimize(lambda x, shift: bowl(x.flatten() - shift), start, method, args=(2,))
    assert result.success
    torch.testing.assert_close(result.x, start + 3, rtol=0, atol=1e-5)
    assert not start.any()


def test_the_result_has_scipys_fields_and_they_describe_the_final_point():
    calls = []
    result = torchqn.minimize(
        lambda x: calls.append(None) or rosenbrock(x), [-1.2, 1], "BFGS", options={"max_eval": 9}
    )
    peer = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1])
    assert all(hasattr(result, name) for name in peer)
    assert (result.success, result.status, result.nfev) == (False, "max_eval", len(calls))
    assert result.fun == rosenbrock(result.x)
    assert torch.equal(result.jac, gradient(rosenbrock, result.x))
    assert result.jac @ result.hess_inv(result.jac) > 0


@pytest.mark.parametrize("method", ["adam", "StochasticMLBFGS", torch.optim.LBFGS])
def test_an_unknown_method_lists_the_known(method):
    with pytest.raises(ValueError, match="method must be one of BFGS, "):
        torchqn.minimize(rosenbrock, [0, 0], method)


def distance(x, centre=2):
    return (x - centre).square().sum()


@pytest.mark.parametrize("start", [[0, 0], (0.0, 0.0), np.zeros(2), torch.zeros(2).double()])
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, [2, 2]),
        ((0, 0.5), [0.5, 0.5]),
        ([None, 0.5], [0.5, 0.5]),
        (([0], [0.5]), [0.5, 0.5]),
        ((np.array([0, 3.0]), 4), [2, 3]),
        ([torch.tensor([0, 3.0]), torch.tensor([0.5, 4])], [0.5, 3]),
    ],
)
def test_bounds_are_lower_and_upper(start, bounds, expected):
    assert torchqn.minimize(distance, start, bounds=bounds).x.tolist() == pytest.approx(expected)


def test_two_arrays_are_lower_and_upper_for_more_than_two_variables():
    result = torchqn.minimize(distance, [0, 0, 0], bounds=(np.zeros(3), np.arange(1.0, 4)))
    assert result.x.tolist() == pytest.approx([1, 2, 2])


@pytest.mark.parametrize("args", [(3,), 3, torch.tensor(3.0), (torch.tensor([3.0]),)])
def test_args_are_a_tuple_or_one_number(args):
    assert torchqn.minimize(distance, [0.0], args=args).x.item() == pytest.approx(3)


def test_a_callback_gets_reports():
    seen = []
    result = torchqn.minimize(rosenbrock, [-1.2, 1], callback=seen.append)
    assert [own.iterations for own in seen] == list(range(1, result.nit + 1))


def test_the_result_is_a_mapping():
    result = torchqn.minimize(distance, [1, 1])
    assert dict(result).keys() >= {"x", "fun", "success", "hess_inv"}
    assert (result.get("nit"), result.get("maxcv"), "x" in result) == (result.nit, None, True)
    with pytest.raises(KeyError):
        result["keys"]


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (rosenbrock, torch.func.grad(rosenbrock)),
        (lambda x: (rosenbrock(x).item(), gradient(rosenbrock, x)), True),
    ],
)
def test_a_function_may_bring_its_gradient(fun, jac):
    result = torchqn.minimize(fun, torch.tensor([-1.2, 1]).double(), jac=jac)
    assert result.success
    torch.testing.assert_close(result.x, torch.ones(2, dtype=torch.float64))


def test_a_wrong_jac_is_no_success_and_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="disagree") as caught:
        result = torchqn.minimize(distance, torch.zeros(2), jac=lambda x: 2 * x)
    assert (result.success, result.status) == (False, "line_search_failed")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("jac", "message"),
    [(True, r"must return \(value, gradient\)"), (lambda x: x[:1], "jac returned 1 values")],
)
def test_a_gradient_of_the_wrong_form_is_named(jac, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchqn.minimize(rosenbrock, torch.zeros(2), jac=jac)


@pytest.mark.slow
def test_scipy_is_not_needed():
    script = """
import sys; sys.modules["scipy"] = None
import torchqn
print(torchqn.minimize(lambda x: x @ x, [1.0], bounds=(0.5, None)).x.item())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0.5\n"
