"""The Gauss-Newton classes follow the gradient that torch would see, or say why not."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchqn
from fits import assert_agrees, decay, decay_data, dense_fit, fitted
from problems import (
    FOR_SQUARES,
    assert_same_state,
    flat,
    over,
    train,
    variable,
    with_backward,
)
from support import networks

DATA = decay_data()


def decay_loss(p):
    return (decay(p) - DATA).square().sum()


def assert_refused(optimizer, closure, cause):
    params = optimizer.param_groups[0]["params"]
    start, state = flat(params), optimizer.state_dict()["state"]
    with pytest.raises(ValueError, match=cause):
        optimizer.step(closure)
    assert torch.equal(flat(params), start)
    assert optimizer.report.total_iterations == state[0]["iterations"]
    assert optimizer.state_dict()["state"][0].get("damping") == state[0].get("damping")


class _Reentrant(torch.autograd.Function):
    """As checkpointing and reversible layers do, it fills `.grad` from inside its backward."""

    @staticmethod
    def forward(context, layer, x):
        context.layer, context.x = layer, x.detach().requires_grad_()
        return layer(x)

    @staticmethod
    def backward(context, gradient):
        with torch.enable_grad():
            context.layer(context.x).backward(gradient)
        return None, context.x.grad


@pytest.mark.parametrize("style", [with_backward, lambda loss: loss])
@pytest.mark.parametrize(
    ("wrap", "cause"),
    [(partial(checkpoint, use_reentrant=True), "use_reentrant=False"), (_Reentrant.apply, "hides")],
)
@over(FOR_SQUARES)
def test_a_layer_that_is_hidden_from_the_graph_is_refused(make, wrap, cause, style):
    layer, x = nn.Linear(2, 1), torch.randn(20, 2, requires_grad=True)

    def loss():
        return (wrap(layer, x) - 1).square().sum() + 0.1 * layer.weight.square().sum()

    assert_refused(make(layer.parameters()), style(loss), cause)


def test_a_checkpoint_that_is_not_reentrant_is_trained():
    layer, x = nn.Linear(2, 1).double(), torch.randn(20, 2).double()
    optimizer = fitted(layer.parameters(), lambda: checkpoint(layer, x, use_reentrant=False) - 1)
    assert optimizer.report.loss < 1e-20


@pytest.mark.parametrize("set_to_none", [True, False])
def test_zero_grad_discards_an_earlier_backward(set_to_none):
    a = variable(0)
    optimizer = torchqn.LevenbergMarquardt([a])

    def closure():
        ((a - 10) ** 2).sum().backward()
        optimizer.zero_grad(set_to_none)
        loss = ((a - 2) ** 2).sum()
        loss.backward()
        return loss

    assert train(optimizer, closure, 2).converged
    assert a.item() == pytest.approx(2)


@pytest.mark.parametrize("style", [with_backward, lambda loss: loss])
@pytest.mark.parametrize("max_iter", [3, 100])
def test_grad_holds_the_gradient_after_a_step_and_in_a_callback(style, max_iter):
    p = variable(1, 1, 0)

    def check(_=None):
        assert_close(p.grad, torch.func.grad(decay_loss)(p.detach()))

    fitted([p], style(lambda: decay_loss(p)), max_iter=max_iter, callback=check)
    check()


def test_grad_holds_the_batchs_gradient_after_a_stochastic_step():
    p = variable(1, 1, 0)
    expected = torch.func.grad(decay_loss)(p.detach())
    torchqn.StochasticGaussNewton([p]).step(with_backward(lambda: decay_loss(p)))
    assert_close(p.grad, expected)


def test_a_closure_may_read_grad_after_its_backward():
    p, plain = variable(1, 1, 0), variable(1, 1, 0)

    def closure():
        loss = with_backward(lambda: decay_loss(p))()
        assert_close(p.grad, torch.func.grad(decay_loss)(p.detach()))
        return loss

    fitted([p], closure)
    fitted([plain], lambda: decay_loss(plain))
    assert_close(p, plain)


MASK = torch.tensor([1, 1, 0])


def zeroed_by_hand(p):
    loss = with_backward(lambda: decay_loss(p))()
    p.grad[2] = 0
    return loss


@pytest.mark.parametrize("how", ["tensor hook", "post-accumulate hook", "by hand"])
@over(FOR_SQUARES)
def test_an_entry_whose_gradient_is_zeroed_stays(make, how):
    p = variable(1, 1, 0.4)
    if how == "tensor hook":
        p.register_hook(lambda gradient: gradient * MASK)
    elif how == "post-accumulate hook":
        p.register_post_accumulate_grad_hook(lambda own: own.grad.mul_(MASK) is None or None)
    closure = partial(zeroed_by_hand if how == "by hand" else decay_loss, p)
    train(make([p]), closure, 150 if make is torchqn.StochasticGaussNewton else 2)
    expected = dense_fit(lambda q: decay([*q, 0.4]) - DATA, [1, 1])
    assert p[2].item() == 0.4
    assert_close(p[:2].detach(), expected.x, rtol=1e-4, atol=0)


def test_backward_with_inputs_trains_only_those():
    params = [variable(own) for own in (1, 1, 0.4)]
    fitted(params, lambda: decay_loss(params).backward(inputs=params[:2]))
    expected = dense_fit(lambda q: decay([*q, 0.4]) - DATA, [1, 1])
    assert_close(flat(params), torch.cat([expected.x, torch.tensor([0.4])]), rtol=1e-6, atol=0)
    assert params[2].grad is None


def clipped(p):
    loss = with_backward(lambda: decay_loss(p))()
    nn.utils.clip_grad_norm_([p], 0.1)
    return loss


def scaled_inside(p):
    model = decay(p)
    model.register_hook(lambda gradient: 3 * gradient)
    return model - DATA


@pytest.mark.parametrize("closure", [clipped, scaled_inside, decay_loss])
def test_a_change_of_the_gradients_size_is_ignored_with_a_warning(closure):
    p = variable(1, 1, 0)
    if closure is decay_loss:
        p.register_hook(lambda gradient: gradient.clamp(-0.1, 0.1))
    with pytest.warns(UserWarning, match="clipping"):
        optimizer = fitted([p], partial(closure, p))
    assert_agrees(optimizer, dense_fit(lambda q: decay(q) - DATA, [1, 1, 0]))


def test_a_gradient_of_another_function_is_refused():
    p = variable(1, 1, 0)
    p.register_hook(torch.neg)
    assert_refused(torchqn.LevenbergMarquardt([p]), partial(decay_loss, p), "hook")


def test_a_hook_that_only_watches_sees_gradients_of_the_loss_alone():
    net, x, seen = networks.perceptron((2, 4, 1)), torch.randn(20, 2), []
    expected = torch.autograd.grad(net(x).square().sum(), net[0].weight)[0]
    net[0].weight.register_hook(seen.append)
    optimizer = torchqn.StochasticGaussNewton(net.parameters())
    optimizer.step(lambda: net(x).square().sum())
    assert_close(seen, [expected])
    assert set(optimizer.jacobian_methods()) == {"one_pass"}


def test_one_residual_is_not_silently_read_as_a_loss():
    p = variable(1, 0.5)
    with pytest.warns(UserWarning, match="single residual"):
        fitted([p], lambda: p.square().sum(0, keepdim=True) - 4)
    q = variable(1, 0.5)
    fitted([q], lambda: (q.square().sum(0, keepdim=True) - 4,))
    assert q.norm().item() == pytest.approx(2)


@pytest.mark.parametrize(
    "loss",
    [functional.l1_loss, lambda u, y: (u - y).relu().sum() + (y - u).relu().sum()],
)
def test_a_loss_that_turns_out_to_be_no_sum_of_squares_is_refused_with_nothing_moved(loss):
    p, t = variable(3, 2), torch.linspace(0, 1, 20, dtype=torch.float64)
    optimizer = torchqn.LevenbergMarquardt([p], max_iter=200)
    before = copy.deepcopy(optimizer.state_dict())
    assert_refused(optimizer, lambda: loss((p[0] + p[1] * t) ** 2, 2 + t.sin()), "sum of squares")
    assert_same_state(optimizer.state_dict(), before)


@over(FOR_SQUARES)
def test_an_l1_loss_of_a_square_is_refused_at_the_first_call(make):
    p = variable(3)
    optimizer = make([p], lr=0.01)
    assert_refused(optimizer, lambda: functional.l1_loss(p**2, torch.ones_like(p)), "absolute")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_compiled_model_that_adam_has_trained_is_refused_with_the_fix():
    torch.compiler.reset()
    net, x = networks.perceptron((2, 8, 8, 1)), torch.randn(30, 2)
    compiled = torch.compile(net, backend="aot_eager")
    (compiled(x) - 1).square().sum().backward()
    optimizer = torchqn.LevenbergMarquardt(net.parameters(), max_iter=2)
    assert_refused(optimizer, lambda: (compiled(x) - 1).square().sum(), "without torch.compile")
    optimizer.step(lambda: (net(x) - 1).square().sum())
