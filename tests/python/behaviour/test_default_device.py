"""Under torch.set_default_device, no tensor of ours lands there by accident.

The default here is "meta", which holds no values, so any stray tensor is an error.
"""

import copy

import numpy as np
import pytest
import scipy.optimize
import torch

import torchqn
import torchqn.scipy
from problems import ALL, Bowl, flat, over, rosenbrock, train, variable


@pytest.fixture
def _elsewhere():
    torch.set_default_device("meta")
    yield
    torch.set_default_device(None)


pytestmark = pytest.mark.usefixtures("_elsewhere")


def on_host(*values):
    return torch.tensor(values, dtype=torch.float64, device="cpu")


@pytest.mark.parametrize("bounds", [None, (-2, 2), (np.full(2, -2.0), 2)])
@pytest.mark.parametrize("start", [lambda: on_host(-1.2, 1), lambda: [-1.2, 1]])
def test_minimize(start, bounds):
    result = torchqn.minimize(rosenbrock, start(), bounds=bounds)
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-5)


def test_minimize_with_a_given_gradient():
    result = torchqn.minimize(lambda x: ((x @ x).item(), 2 * x), on_host(1, 2), "BFGS", jac=True)
    assert result.success


def test_a_fit_and_its_covariance():
    t = on_host(0, 1, 2, 3)
    result = torchqn.minimize(lambda p: p[0] * t + p[1] - t**2, [0, 0], "LevenbergMarquardt")
    assert result.covariance()[0, 0].item() == pytest.approx(0.4)


@pytest.mark.parametrize("jac", [None, scipy.optimize.rosen_der])
@pytest.mark.parametrize("options", [{}, {"bounds": [(-2, 2), (-3, 3)]}, {"method": "SSBroyden"}])
def test_scipys_minimize(options, jac):
    result = torchqn.scipy.minimize(scipy.optimize.rosen, [-1.2, 1], jac=jac, **options)
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-3)


def test_minimize_batch():
    result = torchqn.minimize_batch(
        lambda x, own: (x - own).square().sum(1), on_host([0], [0]), ([[1], [3]],), bounds=(0, 2)
    )
    assert result.x.tolist() == [[pytest.approx(1)], [2]]


@over(ALL)
def test_each_optimizer_steps_and_is_copied(make):
    problem = Bowl()
    optimizer = make(problem.params)
    train(optimizer, problem, 2)
    assert problem.error() < 1
    assert torch.equal(flat(copy.deepcopy(optimizer)._params), flat(problem.params))


def test_torchs_state_loads():
    with torch.device("cpu"):
        x = variable(-1.2, 1)
        theirs = torch.optim.LBFGS([x], max_iter=5, line_search_fn="strong_wolfe")
        theirs.step(lambda: theirs.zero_grad() or (loss := rosenbrock(x)).backward() or loss)
    ours = torchqn.LBFGS([x])
    ours.load_state_dict(theirs.state_dict())
    assert ours.state_dict()["state"][0]["pairs"] > 0
