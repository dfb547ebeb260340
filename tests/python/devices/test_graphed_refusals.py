"""What torchqn.graphed refuses, at the capture or once the closure has changed."""

import itertools
import random

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchqn
from graphed_fits import Fit, assert_replay_is_right
from problems import FOR_SQUARES, over, train


@pytest.fixture
def fit(accelerator):
    return Fit(accelerator)


# ---- What it refuses.


def on_cpu_counter(fit):
    count = torch.zeros(())
    return lambda: fit() + count.add_(1) * 0


def rebinding(fit):
    def closure():
        fit.x = fit.x * 1
        return fit()

    return closure


def with_graph_of_its_own(fit):
    fit.x = fit.x.requires_grad_().view(-1, 2)
    return fit


def annealed(fit):
    weights = itertools.count(1)
    return lambda: fit() * next(weights)


def changing_gradient(fit):
    weights = itertools.count(1)
    return lambda: fit() + (fit.params[3] - fit.params[3].detach()).sum() * next(weights)


def alternating(fit):
    batches = itertools.cycle([fit.x, fit.x + 1])
    return lambda: fit.model(next(batches)).square().mean()


REFUSALS = {
    "item": (
        lambda fit: lambda: fit() * fit.x[0, 0].item(),
        r"waits .* line \d+ of .*graphed_refusals\.py",
    ),
    "branch": (lambda fit: lambda: fit() if fit() > 0 else -fit(), "waits for the GPU"),
    "a wait in the capture alone": (
        lambda fit: lambda: fit() + (fit.x.sum().item() if fit.calls == 6 else 0),
        "waits for the GPU in line",
    ),
    "mask": (lambda fit: lambda: fit() + fit.x[fit.x > 0].sum(), "waits for the GPU"),
    "upload": (
        lambda fit: lambda: fit() + torch.ones(2).to(fit.x).sum(),
        r"copies .* \[2\] on cpu",
    ),
    "download": (lambda fit: lambda: fit() + len(fit.x.cpu()), "copies .* to cpu in line"),
    "random on the CPU": (lambda fit: lambda: fit() * torch.rand(()), "random numbers on the CPU"),
    "counter on the CPU": (on_cpu_counter, "changes .* on cpu"),
    "rebinding": (rebinding, r"replaces .* \[40, 2\]"),
    "inputs with a graph": (with_graph_of_its_own, r"\[40, 2\] .* computed earlier"),
    "annealing": (annealed, "a replay's loss is"),
    "Python's random": (lambda fit: lambda: fit() * random.uniform(1, 1e9), "a replay's loss is"),
    "changing gradient": (changing_gradient, "a replay's gradient differs"),
    "batches": (alternating, "a replay's loss is"),
    "residuals": (lambda fit: lambda: fit.model(fit.x), r"one value .* \[40, 1\]"),
    "number": (lambda fit: lambda: fit().item(), "one value .* got float"),
    "detached": (lambda fit: lambda: fit().detach(), "no gradient by any of params"),
}


@pytest.mark.parametrize(("make", "cause"), REFUSALS.values(), ids=REFUSALS)
def test_what_cannot_be_captured_is_refused_and_nothing_is_lost(fit, make, cause):
    before = fit.values()
    with pytest.raises(RuntimeError, match=f"graphed cannot capture this closure: .*{cause}"):
        torchqn.graphed(make(fit), fit.params)
    assert torch.equal(fit.values(), before)
    assert all(own.grad is None for own in fit.params)
    other = Fit(fit.x.device, lambda _: nn.Dropout(0.0))
    assert_replay_is_right(torchqn.graphed(other, other.params), other, other.params)


def test_an_error_of_the_closures_own_arrives_as_it_is(fit):
    with pytest.raises(ZeroDivisionError):
        torchqn.graphed(lambda: fit() + 1 / (3 - fit.calls), fit.params)


def test_parameters_on_the_cpu_are_refused():
    fit = Fit("cpu")
    with pytest.raises(ValueError, match="one CUDA device, but they are on cpu"):
        torchqn.graphed(fit, fit.params)
    with pytest.raises(ValueError, match="serves only once"):
        torchqn.graphed(fit, iter([]))
    with pytest.raises(TypeError, match="closure must be a function"):
        torchqn.graphed(fit.params, fit)


@over(FOR_SQUARES)
def test_a_gauss_newton_class_says_why_it_cannot(fit, make):
    replay, before = torchqn.graphed(fit, fit.params), fit.values()
    for closure in (replay, lambda: replay() * 1):
        with pytest.raises(TypeError, match=r"cannot use .*graphed.*autograd's graph at each"):
            make(fit.params).step(closure)
    assert torch.equal(fit.values(), before)


def test_hessian_products_say_why_they_are_differences(fit):
    optimizer = torchqn.Newton(fit.params, max_iter=1)
    with pytest.warns(UserWarning, match="finite differences.*CUDA graph"):
        optimizer.step(torchqn.graphed(fit, fit.params))


def test_a_trained_tensor_that_the_graph_leaves_out_is_refused(fit):
    replay = torchqn.graphed(fit, fit.params[1:])
    with pytest.raises(ValueError, match=r"shape \[5, 2\] .* not among the params"):
        torchqn.LBFGS(fit.params).step(replay)


def test_a_loss_scale_must_be_inside_the_graph(accelerator):
    fit, plain = Fit(accelerator), Fit(accelerator)
    scaler = torch.amp.GradScaler(accelerator.type)
    optimizer = torchqn.LBFGS(fit.params, grad_scaler=scaler, max_iter=3)
    with pytest.raises(ValueError, match=r"must call scaler\.scale"):
        optimizer.step(torchqn.graphed(fit, fit.params))

    def closure():
        loss = fit()
        scaler.scale(loss).backward()
        return loss

    optimizer.step(torchqn.graphed(closure, fit.params))
    torchqn.LBFGS(plain.params, max_iter=3).step(plain)
    assert_close(fit.values(), plain.values())


# ---- Changes after the capture.

CHANGES = {
    "new data": (lambda fit: setattr(fit, "x", fit.x + 1), r"\[40, 2\] .* replaced or freed"),
    "a number on the CPU": (
        lambda fit: fit.weight.mul_(2),
        "on cpu that it reads has been changed",
    ),
    "another dtype": (lambda fit: fit.model.float(), "new memory"),
    "frozen": (lambda fit: fit.params[0].requires_grad_(False), "frozen"),
}


@pytest.mark.parametrize("needs_gradient", [False, True])
@pytest.mark.parametrize(("change", "cause"), CHANGES.values(), ids=CHANGES)
def test_a_change_of_its_tensors_is_noticed_at_once(fit, change, cause, needs_gradient):
    fit.weight = torch.tensor(1.0)
    fit.x.requires_grad_(needs_gradient)
    replay = torchqn.graphed(fit, fit.params)
    with torch.no_grad():
        change(fit)
    with pytest.raises(RuntimeError, match=f"has changed since .*{cause}"):
        replay()


@pytest.mark.parametrize("change", ["weight", "data that a stored loss keeps"])
def test_any_other_change_is_noticed_at_the_next_step(fit, change):
    def closure():
        fit.stored = fit()
        return fit.stored

    replay, optimizer = torchqn.graphed(closure, fit.params), torchqn.LBFGS(fit.params, max_iter=1)
    train(optimizer, replay, 6)
    before, kept = fit.values(), fit.x
    fit.weight, fit.x = (1.01, kept) if change == "weight" else (1.0, kept + 0.1)
    with pytest.raises(RuntimeError, match=r"has changed since .* a replay's loss is"):
        optimizer.step(replay)
    assert torch.equal(fit.values(), before)


def test_a_change_within_a_long_step_is_noticed(fit):
    def anneal(_):
        fit.weight *= 1.001

    replay = torchqn.graphed(fit, fit.params)
    with pytest.raises(RuntimeError, match="has changed since"):
        torchqn.LBFGS(fit.params, max_iter=250, callback=anneal).step(replay)


def test_minibatch_steps_make_few_plain_calls(fit):
    replay, optimizer = torchqn.graphed(fit, fit.params), torchqn.StochasticMLBFGS(fit.params)
    fit.calls = 0
    train(optimizer, replay, 300)
    assert fit.calls == 300 // 32


def test_rounding_at_a_minimum_is_not_taken_for_a_change(accelerator):
    """The order of the sums differs between the graph and later calls, as it may on a GPU."""
    a = torch.randn(30, 30, dtype=torch.float64).to(accelerator)
    x = torch.randn(30, dtype=torch.float64).to(accelerator).requires_grad_()
    b, splits = (a * x.detach()).sum(1), [1]

    def loss():
        return (sum(own.sum(1) for own in (a * x).chunk(splits[0], 1)) - b).square().sum()

    replay, optimizer = torchqn.graphed(loss, [x]), torchqn.LBFGS([x])
    splits[0] = 7
    assert replay().item() == 0 < loss().item()
    assert train(optimizer, replay).converged
