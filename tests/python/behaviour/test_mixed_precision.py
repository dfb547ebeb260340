import math

import pytest
import torch
from torch import nn

import torchqn
from problems import DEFAULTS, Bowl, flat, over, train


class Regression:
    def __init__(self, device):
        self.model = nn.Linear(4, 1).to(device)
        self.inputs = torch.randn(64, 4, device=device)
        self.targets = 3 * self.inputs.sum(1, keepdim=True)

    def loss(self, dtype=None):
        with torch.autocast(self.inputs.device.type, dtype, enabled=dtype is not None):
            return nn.functional.mse_loss(self.model(self.inputs), self.targets)


@over(DEFAULTS)
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_bfloat16_autocast_in_the_closure(make, device):
    problem = Regression(device)
    train(make(problem.model.parameters()), lambda: problem.loss(torch.bfloat16), 3)
    assert problem.loss() < 0.01


def test_autocast_around_step_reaches_the_closure_with_fresh_weights(device):
    problem = Regression(device)
    dtypes = set()

    def closure():
        outputs = problem.model(problem.inputs)
        dtypes.add(outputs.dtype)
        return nn.functional.mse_loss(outputs, problem.targets)

    with torch.autocast(device.type, torch.bfloat16):
        torchqn.LBFGS(problem.model.parameters(), max_iter=5).step(closure)
        assert closure() < 0.01
    assert dtypes == {torch.bfloat16}


@over(DEFAULTS)
def test_autocast_does_not_reach_the_optimizers_arithmetic(make):
    inside, outside = Bowl(dtype=torch.float32), Bowl(dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        train(make(inside.params), torch.autocast("cpu", enabled=False)(inside.__call__), 1)
    train(make(outside.params), outside, 1)
    assert torch.equal(flat(inside.params), flat(outside.params))


@pytest.mark.parametrize("scales_itself", [False, True])
def test_float16_is_unscaled_and_an_overflow_lowers_the_scale_and_is_retried(scales_itself, device):
    problem = Regression(device)
    scaler = torch.amp.GradScaler(device.type, init_scale=65536)
    points = []

    def closure():
        points.append(flat(problem.model.parameters()))
        loss = problem.loss(torch.float16)
        if scales_itself:
            scaler.scale(loss).backward()
        return loss

    optimizer = torchqn.LBFGS(problem.model.parameters(), grad_scaler=scaler, max_iter=1)
    optimizer.step(closure)
    retries = round(math.log2(65536 / scaler.get_scale()))
    assert retries >= 1
    assert all(torch.equal(point, points[0]) for point in points[: retries + 1])
    exact = flat(torch.autograd.grad(problem.loss(), list(problem.model.parameters())))
    assert optimizer.report.grad_norm == pytest.approx(exact.abs().max().item(), rel=0.01)
    train(optimizer, closure, 6)
    assert problem.loss() < 1e-3


def test_running_out_of_evaluations_while_lowering_the_scale_is_not_a_failure():
    problem = Regression("cpu")
    scaler = torch.amp.GradScaler("cpu", init_scale=2**30)
    optimizer = torchqn.LBFGS(problem.model.parameters(), grad_scaler=scaler, max_eval=2)
    assert optimizer.step(lambda: problem.loss(torch.float16)) > 0
    assert (optimizer.report.status, scaler.get_scale()) == ("max_eval", 2**28)


def test_the_scale_grows_and_is_not_lowered_for_a_nan_that_it_did_not_cause():
    problem = Bowl(dtype=torch.float32)
    scaler = torch.amp.GradScaler("cpu", init_scale=16, growth_interval=2)
    optimizer = torchqn.LBFGS(problem.params, grad_scaler=scaler, max_iter=4)
    optimizer.step(problem)
    assert scaler.get_scale() == 64
    with pytest.warns(UserWarning, match="non_finite"):
        optimizer.step(lambda: problem() + (0 * problem.params[0]).sqrt().sum())
    assert scaler.get_scale() == 64


def test_the_scalers_own_step_drives_the_stochastic_method(device):
    problem = Regression(device)
    scaler = torch.amp.GradScaler(device.type)
    optimizer = torchqn.StochasticMLBFGS(problem.model.parameters(), 0.03, update_period=10)
    for _ in range(150):
        optimizer.zero_grad()
        scaler.scale(problem.loss(torch.float16)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert optimizer.report.total_iterations < 150, "the scaler skipped the steps that overflowed"
    assert problem.loss() < 1e-3
