"""`minimize` refuses a call in SciPy's style, with its cause and the way to torchqn.scipy."""

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod

import torchqn
import torchqn.scipy
from problems import rosenbrock

START = np.array([-1.2, 1.0])


def refused(cause):
    return pytest.raises((TypeError, ValueError), match=rf"(?s){cause}.*torchqn\.scipy")


def never_called(*_):
    raise AssertionError


@pytest.mark.parametrize(
    ("positional", "named", "cause"),
    [
        (((0.5,),), {}, r"method must be .* got \(0.5,\)"),
        ((0.5,), {}, "method must be .* got 0.5"),
        (((0.5,),), {"method": "BFGS"}, "third argument is method"),
        (("text",), {"method": "BFGS"}, "third argument is method"),
        (((), "BFGS"), {}, "third argument is method"),
        (((), "BFGS", rosen_der), {}, "third argument is method"),
    ],
)
def test_scipys_order_of_arguments(positional, named, cause):
    with refused(cause):
        torchqn.minimize(never_called, START, *positional, **named)


@pytest.mark.parametrize("method", ["L-BFGS-B", "CG", "cg", "Nelder-Mead", "SLSQP", "Newton-CG"])
def test_scipys_names_of_methods(method):
    with refused(f"got '{method}'"):
        torchqn.minimize(never_called, START, method)


SCIPYS_OPTIONS = {
    "maxiter": 3,
    "maxfun": 3,
    "maxcor": 3,
    "maxls": 3,
    "gtol": 1e-3,
    "tol": 1e-3,
    "ftol": 1e-3,
    "xrtol": 1e-3,
    "norm": 2,
    "hess_inv0": np.eye(2),
    "disp": False,
    "iprint": 0,
    "return_all": True,
    "eps": 1e-8,
    "finite_diff_rel_step": None,
    "workers": 1,
    "hess": rosen_hess,
    "hessp": rosen_hess_prod,
    "constraints": {"type": "eq", "fun": sum},
}


@pytest.mark.parametrize("name", SCIPYS_OPTIONS)
def test_scipys_options(name):
    option = {name: SCIPYS_OPTIONS[name]}
    for named in (option, {"options": option}):
        with refused(f"'{name}' is"):
            torchqn.minimize(never_called, START, **named)


def test_an_option_that_we_have_too_is_given_its_name():
    with refused("'maxcor' is SciPy's name for the option 'history_size'"):
        torchqn.minimize(never_called, START, maxcor=3)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (0, None)],
        ((-2, 0.5), (0.3, 2)),
        [[0, 1], [2, 3]],
        [(0, 1)],
        [(0, 1)] * 3,
        zip([0, 0], [1, 1], strict=True),
        [np.array([0.0, 1]), np.array([2.0, 3])],
        [np.array([0.0, 1]), (2, 3)],
        np.array([[0.0, 1], [2, 3]]),
        torch.tensor([[0.0, 1], [2, 3]]),
        Bounds(-2, 0.5),
    ],
)
@pytest.mark.parametrize("method", ["LBFGS", "LevenbergMarquardt"])
def test_bounds_that_could_be_scipys(method, bounds):
    with refused(r"bounds must be \(lower, upper\)"):
        torchqn.minimize(never_called, START, method, bounds=bounds)


@pytest.mark.parametrize(
    "callback", [lambda x: None, lambda xk: None, lambda intermediate_result: None]
)
def test_a_callback_that_expects_a_point(callback):
    with refused("callback gets a Report"):
        torchqn.minimize(never_called, START, callback=callback)


@pytest.mark.parametrize("args", [[1, 2], [1], np.ones(2), torch.ones(2), {"a": 1}])
def test_args_that_could_be_one_or_many(args):
    with refused("as args could be one or many"):
        torchqn.minimize(never_called, START, args=args)


@pytest.mark.parametrize("start", [START, START.tolist()])
@pytest.mark.parametrize("jac", [True, rosen_der])
def test_a_gradient_with_a_start_that_is_no_tensor(jac, start):
    with refused("x0 must be a tensor"):
        torchqn.minimize(never_called, start, jac=jac)


def test_finite_differences():
    with refused("got '2-point'"):
        torchqn.minimize(never_called, START, jac="2-point")


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (rosen, None),
        (lambda x: np.sum(x**2), None),
        (lambda x: float(np.exp(x).sum()), None),
        (lambda x: x.copy() @ x, None),
        (lambda x: np.exp(x) - 2, None),
        (rosen, rosen_der),
        (rosenbrock, rosen_der),
        (lambda x: (rosen(x), rosen_der(x)), True),
    ],
)
@pytest.mark.parametrize("method", ["LBFGS", "LevenbergMarquardt"])
def test_a_numpy_function(method, fun, jac):
    with refused("written for NumPy"):
        torchqn.minimize(fun, torch.tensor(START), method, jac=jac)


@pytest.mark.parametrize("dtype", [float, np.float32, np.float64])
def test_a_function_that_returns_a_plain_number(dtype):
    with refused("plain number"):
        torchqn.minimize(lambda x: dtype(np.square(x.tolist()).sum()), START)


def test_a_mistake_in_a_torch_function_keeps_its_own_error():
    with pytest.raises(AttributeError, match="'Tensor' object has no attribute 'sqare'"):
        torchqn.minimize(lambda x: x.sqare().sum(), START)


@pytest.mark.parametrize("method", ["L-BFGS-B", "l_bfgs_b", "CG", "cg"])
def test_torchqn_scipy_takes_those_names(method):
    assert torchqn.scipy.minimize(rosen, START, (), method, rosen_der).success
