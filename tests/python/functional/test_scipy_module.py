"""torchqn.scipy, against SciPy's own minimize and against known minima."""

import math
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, rosen, rosen_der

import torchqn.scipy
from problems import DEFAULTS
from torchqn.scipy import minimize

START = [-1.2, 1.0]
each_method = pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "CG"])
each_scheme = pytest.mark.parametrize("jac", [None, "2-point", "3-point", "cs"])


def recorded(function, points):
    return lambda x: points.append(x.copy()) or function(x)


@each_method
@pytest.mark.parametrize("jac", [rosen_der, None, "2-point", "3-point", "cs"])
def test_the_result_has_the_fields_and_types_of_scipys(method, jac):
    points = []
    ours = minimize(recorded(rosen, points), START, method=method, jac=jac)
    theirs = scipy.optimize.minimize(rosen, START, method=method, jac=rosen_der)
    assert type(ours) is OptimizeResult
    assert ours.keys() == theirs.keys()
    assert all(type(ours[name]) is type(theirs[name]) for name in ours.keys() - {"fun"})
    assert (ours.success, ours.status, ours.nfev, ours.fun) == (True, 0, len(points), rosen(ours.x))
    assert_allclose(ours.x, 1, atol=1e-3)
    assert_allclose(pickle.loads(pickle.dumps(ours)).x, ours.x)


@pytest.mark.parametrize("method", [*DEFAULTS, torchqn.LSR1])
@pytest.mark.parametrize("jac", [None, lambda x, shift: np.sinh(x - shift)])
def test_our_classes_are_methods(method, jac):
    result = minimize(lambda x, shift: np.cosh(x - shift).sum(), [0, 1, 3], 2, method, jac)
    assert result.success
    assert_allclose(result.x, 2, atol=1e-4)
    assert b"torchqn._" not in pickle.dumps(result)


def test_a_function_that_uses_math_is_solved():
    result = minimize(lambda x: x[0] ** 2 + 3 * math.sin(x[0]), 0, method="BFGS")
    assert result.success
    assert_allclose(result.x, -0.9149, atol=1e-4)


@pytest.mark.parametrize(
    "bounds",
    [[np.array([0.0, 1]), np.array([2.0, 3])], [(None, 1), (2, None)], Bounds([0, 2], [1, 3])],
)
def test_bounds_are_a_pair_for_each_variable(bounds):
    def distance(x):
        return ((x - [5, -5]) ** 2).sum(), 2 * (x - [5, -5])

    assert minimize(distance, [0, 0], jac=True, bounds=bounds).x.tolist() == [1, 2]


@each_scheme
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_differences_stay_inside_the_bounds(jac, dtype):
    lower, upper = np.array([0.1, -1, 0.7, 0]), np.array([0.3, 2, 0.7, 1e-9])
    points = []
    distance = recorded(lambda x: ((x - [1, 0.5, 0, -1]) ** 2).sum(), points)
    result = minimize(distance, np.zeros(4, dtype), jac=jac, bounds=Bounds(lower, upper))
    assert result.success
    assert_allclose(result.x, [0.3, 0.5, 0.7, 0], atol=1e-3)
    # float32 has no 0.7.
    inside = (lower <= np.real(points)) & (np.real(points) <= upper)
    assert inside[:, [0, 1, 3]].all()


@each_method
@pytest.mark.parametrize("finish", [np.float32, np.float64], ids=["float32 loss", "float64 loss"])
def test_differences_are_not_blinded_by_float32_arithmetic(method, finish):
    """SciPy's own finds a gradient of zero at the start, and reports success there."""

    def function(x):
        return float((np.cosh(x.astype(np.float32) - 3).astype(finish) / finish(3)).sum())

    result = minimize(function, [1.0, 2.0], method=method)
    assert result.success
    assert_allclose(result.x, 3, atol=1e-2)


def test_a_tolerance_below_the_error_of_differences_is_no_failure():
    result = minimize(lambda x: 100 + rosen(x), START, options={"gtol": 1e-14})
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


def test_noise_and_a_wrong_gradient_are_no_success():
    random = np.random.default_rng(0)
    assert not minimize(lambda x: rosen(x) + random.normal(), START).success
    wrong = minimize(lambda x: x @ x + 3 * x[0], [0.0, 0.0], jac=lambda x: 2 * x)
    assert (wrong.success, wrong.status) == (False, 2)


@each_method
def test_each_ending_has_scipys_status(method):
    def stop(_):
        raise StopIteration

    for fun, given in [
        (rosen, {"options": {"maxiter": 3}}),
        (rosen, {"callback": stop}),
        (rosen, {"tol": 1e9}),
        (lambda x: math.nan, {}),
    ]:
        ours, theirs = (
            own(fun, START, method=method, **given) for own in (minimize, scipy.optimize.minimize)
        )
        assert (ours.status, ours.success, ours.nit) == (theirs.status, theirs.success, theirs.nit)


def test_the_two_kinds_of_callback_and_return_all():
    points, results = [], []
    result = minimize(rosen, START, callback=points.append, options={"return_all": True})
    minimize(rosen, START, callback=lambda intermediate_result: results.append(intermediate_result))
    assert_allclose(result.allvecs, [START, *points])
    assert [own.fun for own in results] == [rosen(own) for own in points]
    assert len(points) == result.nit


def test_the_inverse_hessians():
    matrix = np.array([[3.0, 1], [1, 2]])
    problem = {"fun": lambda x: x @ matrix @ x / 2, "x0": [1, 2], "jac": lambda x: matrix @ x}
    inverse = np.linalg.inv(matrix)
    assert_allclose(minimize(**problem, options={"c2": 1e-3}).hess_inv, inverse, atol=1e-2)
    assert minimize(**problem, options={"hess_inv0": inverse}).nit == 1
    assert_allclose(minimize(**problem, method="L-BFGS-B").hess_inv.todense(), inverse, atol=0.05)


def test_a_limited_memory_class_gives_an_operator_that_pickles():
    result = minimize(lambda x: x @ (x * [1, 4]), [1, 1], method="LBFGS")
    operator = pickle.loads(pickle.dumps(result)).hess_inv
    assert type(operator) is torchqn.scipy.InverseHessian
    for matrix in (operator.todense(), np.asarray(operator), operator @ np.eye(2), operator[:]):
        assert_allclose(matrix, np.diag([1 / 2, 1 / 8]), atol=1e-2)


def test_the_other_documented_options(capsys):
    def run(method="BFGS", **options):
        return minimize(rosen, START, method=method, jac=rosen_der, options=options)

    assert run(xrtol=0.1).nit < run().nit
    assert np.linalg.norm(run(norm=1, gtol=0.5).jac, 1) <= 0.5
    assert run("L-BFGS-B", ftol=0.1).nit < run("L-BFGS-B").nit
    assert run("L-BFGS-B", maxfun=5).status == 1
    assert run("L-BFGS-B", maxcor=3).hess_inv.n_corrs == 3
    assert run(maxiter=0).x.tolist() == START
    run(disp=True)
    assert "Converged" in capsys.readouterr().out
    points, batches = [], []
    options = {"eps": 0.25, "maxiter": 0, "workers": lambda *job: batches.append(job) or map(*job)}
    minimize(recorded(rosen, points), START, options=options)
    assert_allclose(points[1:], START + 0.25 * np.eye(2))
    assert len(batches) == 1


@pytest.mark.parametrize(
    ("given", "category", "message"),
    [
        ({"options": {"speed": 1}}, OptimizeWarning, "Unknown solver options: speed"),
        ({"hess": np.eye}, RuntimeWarning, "hess"),
        ({"method": "CG", "bounds": [(0, 1)] * 2}, RuntimeWarning, "cannot handle bounds"),
    ],
)
def test_what_is_unused_warns_at_the_callers_line(given, category, message):
    with pytest.warns(category, match=message) as caught:
        minimize(rosen, START, **given)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"constraints": {"type": "eq", "fun": sum}}, "constraints"),
        ({"method": "Nelder-Mead"}, "Unknown solver.*Nelder-Mead"),
        ({"method": "LevenbergMarquardt"}, "torchqn.minimize"),
        ({"bounds": [(0, 1)] * 3}, "number of bounds"),
        ({"bounds": [(0, 1), (2, 1)]}, "variable 1"),
        ({"jac": "5-point"}, "5-point"),
        ({"jac": lambda x: [1]}, "1 values"),
        ({"x0": [[1, 2]]}, "one dimension"),
        ({"fun": lambda x: x}, "scalar"),
        ({"options": {"hess_inv0": -np.eye(2)}}, "positive definite"),
    ],
)
def test_bad_input_is_refused_by_name(given, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"fun": rosen, "x0": START, **given})


def test_it_plugs_into_scipys_minimize_and_basinhopping():
    ours = torchqn.scipy.method("SSBroyden", history_size=5)
    hopped = scipy.optimize.basinhopping(rosen, START, 2, minimizer_kwargs={"method": ours})
    assert_allclose(hopped.x, 1, atol=1e-5)
    bounded = torchqn.scipy.method("LBFGS", maxiter=1)
    given = {"bounds": [(None, 0.5)] * 2, "tol": 1e-9, "options": {"maxiter": 100}}
    assert_allclose(
        scipy.optimize.minimize(rosen, START, method=bounded, **given).x, [0.5, 0.25], atol=1e-6
    )


@pytest.mark.slow
def test_scikit_learn_fits_through_it_without_a_warning(monkeypatch):
    from sklearn.datasets import load_iris
    from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel
    from sklearn.linear_model import LogisticRegression

    inputs, labels = load_iris(return_X_y=True)
    inputs = (inputs - inputs.mean(0)) / inputs.std(0)

    def predictions():
        regressor = GaussianProcessRegressor(RBF() + WhiteKernel()).fit(inputs[:, :3], inputs[:, 3])
        return [
            LogisticRegression().fit(inputs, labels).predict_proba(inputs),
            LogisticRegression().fit(inputs.astype(np.float32), labels).predict_proba(inputs),
            GaussianProcessClassifier(RBF()).fit(inputs, labels == 1).predict_proba(inputs),
            regressor.predict(inputs[:, :3]),
        ]

    expected, calls = predictions(), []
    monkeypatch.setattr(
        scipy.optimize,
        "minimize",
        lambda *given, **named: calls.append(1) or minimize(*given, **named),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for ours, theirs in zip(predictions(), expected, strict=True):
            assert_allclose(ours, theirs, atol=0.01)
    assert len(calls) == 4


@pytest.mark.slow
def test_the_rest_of_the_package_does_not_import_scipy():
    program = "import sys, torchqn; assert 'scipy' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("jac", [None, lambda x: -np.ones_like(x)])
@pytest.mark.parametrize("method", ["L-BFGS-B", "BFGS", "CG", "SSBroyden"])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_function_that_falls_without_end_is_no_success(size, method, jac):
    assert not minimize(lambda x: -x.sum(), np.ones(size), method=method, jac=jac).success


@pytest.mark.parametrize("constraints", [None, (), [], {}])
def test_empty_constraints_are_none(constraints):
    assert minimize(lambda x: x @ x, np.ones(2), constraints=constraints).success
