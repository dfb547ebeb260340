"""Programs as others write them: writes in place, odd tensors, and exceptions of their own."""

import copy
import importlib.util
import itertools
import os
import subprocess
import sys

import pytest
import torch
from scipy.optimize import nnls
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from dense_steps import check, derivative
from fits import TIMES, assert_agrees, decay_data, dense_fit, fitted, noise
from problems import assert_same_state, flat, train, variable
from project_files import ROOT
from support import networks

pytestmark = pytest.mark.usefixtures("in_float64")


def filled_path(p, steps=5):
    out, u = torch.zeros(steps, 2), torch.ones(2)
    for i in range(steps):
        u = u + 0.1 * p * u.flip(0).sin()
        out[i] = u
    return out


def stacked_path(p, steps=5):
    states = [torch.ones(2)]
    for _ in range(steps):
        states.append(states[-1] + 0.1 * p * states[-1].flip(0).sin())
    return torch.stack(states[1:])


def test_a_path_that_is_filled_in_place():
    data = stacked_path(torch.tensor([1.0, -2])) + noise((5, 2), 0.01)
    p = variable(0.5, -1)
    expected = dense_fit(lambda x: (stacked_path(x) - data).flatten(), [0.5, -1.0])
    assert_agrees(fitted([p], lambda: filled_path(p) - data), expected)


def test_a_bias_that_is_added_in_place_to_a_view_leaves_the_layers_fast():
    branch, trunk = networks.perceptron((3, 8, 4)), networks.perceptron((1, 8, 4))
    bias, u, y = variable(0.1), torch.randn(9, 3), torch.randn(7, 1, requires_grad=True)

    def residuals():
        outputs = torch.einsum("bi,ni->bn", branch(u), trunk(y))
        outputs += bias
        return [torch.stack([derivative(own, y)[:, 0] for own in outputs]) - 1, outputs[:, :2]]

    methods = check([*branch.parameters(), *trunk.parameters(), bias], residuals)
    assert methods == [*8 * ["one_pass"], "columns"]


PHYSICS_INFORMED_DEEPONET = """
import deepxde as dde, torchqn
dde.config.set_random_seed(0)
time = dde.geometry.TimeDomain(0, 1)
start = dde.icbc.IC(time, lambda _: 0, lambda _, is_start: is_start)
equation = dde.data.PDE(time, lambda t, u, v: dde.grad.jacobian(u, t) - v, start, 8, 2)
data = dde.data.PDEOperatorCartesianProd(
    equation, dde.data.PowerSeries(3), time.uniform_points(5), 100
)
model = dde.Model(data, dde.nn.DeepONetCartesianProd([5, 8, 8], [1, 8, 8], "tanh", "Glorot normal"))
model.compile(torchqn.LevenbergMarquardt(model.net.parameters(), max_iter=4))
history, _ = model.train(iterations=1)
print(sum(history.loss_train[-1]) / sum(history.loss_train[0]))
"""


@pytest.mark.slow
@pytest.mark.skipif(importlib.util.find_spec("deepxde") is None, reason="needs deepxde")
def test_deepxdes_operator_network_trains_under_a_derivative(tmp_path):
    output = subprocess.check_output(
        [sys.executable, "-c", PHYSICS_INFORMED_DEEPONET],
        cwd=tmp_path,
        env={**os.environ, "DDE_BACKEND": "pytorch"},
        text=True,
    )
    assert float(output.split()[-1]) < 0.1


@pytest.mark.slow
@pytest.mark.skipif(importlib.util.find_spec("expecttest") is None, reason="needs expecttest")
def test_a_sample_of_torchs_operations_gives_the_dense_step():
    subprocess.run(
        [sys.executable, ROOT / "tests/python/support/operation_fits.py"],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        check=True,
    )


def test_a_complex_view_behind_a_parameter_of_one_value():
    scale, pairs = variable(0.5), torch.randn(6, 2, requires_grad=True)
    basis = torch.randn(40, 6, dtype=torch.complex128)

    def residuals():
        return [(scale * (basis @ torch.view_as_complex(pairs)).abs()).cumsum(0) - TIMES]

    check([scale, pairs], residuals)


@pytest.mark.parametrize("reduction", ["sum", "none"])
def test_an_empty_chunk_of_a_likelihood(reduction):
    x, labels = noise((30, 2)), torch.arange(30) % 3

    def fit(chunks):
        def loss(w):
            terms = (
                functional.cross_entropy(x[own] @ w, labels[own], reduction=reduction).sum()
                for own in chunks
            )
            return sum(terms) + w.square().sum()

        return torchqn.minimize(loss, torch.zeros(2, 3), "LevenbergMarquardt")

    result = fit([slice(0), slice(None)])
    assert result.success
    assert_close(result.x, fit([slice(None)]).x)


@pytest.mark.filterwarnings("ignore:torchqn.*is slow")
@pytest.mark.parametrize("solver", ["dense", "low_rank"])
def test_a_run_resumes_exactly_after_its_residuals_have_stopped_mixing_the_points(solver):
    net, x = networks.perceptron((1, 6, 1)), torch.linspace(-1, 1, 30)[:, None]
    nn.init.constant_(net[-1].bias, -1)

    def residuals_of(net):
        def residuals():
            u = net(x)
            return u - x.square() + (u.mean() + 0.1).clamp(max=0)

        return residuals

    optimizer = torchqn.LevenbergMarquardt(net.parameters(), max_iter=1, solver=solver)
    optimizer.step(residuals_of(net))
    assert optimizer.jacobian_methods()[0] != "one_pass"
    train(optimizer, residuals_of(net), 3)
    twin_net, twin = copy.deepcopy((net, optimizer))
    train(optimizer, residuals_of(net), 3)
    train(twin, residuals_of(twin_net), 3)
    assert set(optimizer.jacobian_methods()) == {"one_pass"}
    assert torch.equal(flat(net.parameters()), flat(twin_net.parameters()))
    assert_same_state(twin.state_dict(), optimizer.state_dict())


class OwnError(Exception):
    pass


def failing_once(error, call):
    """exp, whose backward raises at one of its calls."""
    calls = itertools.count(1)

    class Exponential(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(y := x.exp())
            return y

        @staticmethod
        def backward(context, gradient):
            if next(calls) == call:
                raise error
            return gradient * context.saved_tensors[0]

    return Exponential.apply


@pytest.mark.parametrize("error", [KeyboardInterrupt, OwnError, TimeoutError])
@pytest.mark.parametrize("call", range(1, 8))
@pytest.mark.parametrize("kind", ["batch", "rows", "columns"])
def test_an_exception_in_any_backward_pass_arrives(kind, call, error):
    exp, data = failing_once(error, call), decay_data()
    times = TIMES[:3] if kind == "rows" else TIMES

    def residuals(p):
        values = p[..., :1] * exp(-p[..., 1:2] * times) + p[..., 2:]
        return values.cumsum(-1) - data[: len(times)].cumsum(0)

    solve = torchqn.minimize_batch if kind == "batch" else torchqn.minimize
    with pytest.raises(error):
        solve(
            residuals,
            torch.ones(2, 3)[slice(2) if kind == "batch" else 0],
            method="LevenbergMarquardt",
        )


@pytest.mark.filterwarnings("ignore:torchqn")
@pytest.mark.parametrize("seed", range(40))
def test_the_function_never_gets_a_nan_within_bounds(seed):
    t = torch.linspace(0, 5, 8, dtype=torch.float32)
    data = 2 * (-0.5 * t).exp() + (-2 * t).exp() + noise(8, 0.2, seed).float()

    def residuals(p):
        assert p.isfinite().all()
        return p[0] * (-p[1] * t).exp() + p[2] * (-p[3] * t).exp() - data

    start = torch.tensor([1, 1, 1, 3], dtype=torch.float32)
    result = torchqn.minimize(residuals, start, "LevenbergMarquardt", bounds=(0, None))
    assert result.fun <= residuals(start).square().sum()


@pytest.mark.slow
@pytest.mark.parametrize("size", [500, 501])
def test_amplitudes_that_must_not_be_negative_take_a_few_iterations(size):
    distances = torch.linspace(0, 1, 2 * size)[:, None] - torch.linspace(0, 1, size)
    kernel = (-((distances * size / 1.5) ** 2) / 2).exp()
    data = kernel @ (noise(size) - 0.5).relu() + noise(2 * size, 0.05, seed=1)
    x = torch.ones(size, requires_grad=True)
    report = fitted([x], lambda: kernel @ x - data, bounds=(0, None)).report
    assert report.iterations <= 6
    assert report.loss == pytest.approx(nnls(kernel, data)[1] ** 2, rel=1e-9)


@pytest.mark.filterwarnings("ignore:torchqn.*products with the Jacobian")
def test_error_bars_from_products_outlast_the_checks_at_the_end_of_a_fit():
    count, times = 260, TIMES[::10]
    data = (1 + noise((count, 1)).abs()) * (-0.8 * times).exp() + noise((count, 4), 0.02, seed=1)

    def residuals(p):
        return p[1 : count + 1, None] * (-p[0] * times).exp() + p[count + 1 :, None] - data

    p = torch.ones(2 * count + 1, requires_grad=True)
    optimizer = fitted([p], lambda: residuals(p), solver="low_rank")
    assert optimizer.jacobian_methods() == ["products"]
    jacobian = torch.func.jacfwd(residuals)(p.detach()).flatten(0, 1)
    variances = (jacobian.T @ jacobian).inverse().diag() * optimizer.report.loss / (2 * count - 1)
    assert_close(optimizer.standard_errors(), variances.sqrt())
