import copy
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from problems import assert_same_state, flat, train, variable, with_backward
from support import networks, streams
from torchqn import StochasticGaussNewton


class Stream:
    """A network of 25 parameters, and a list of batches that its loss goes through."""

    def __init__(self, rows=10, device="cpu", steps=6):
        torch.manual_seed(0)
        self.net = networks.perceptron((1, 8, 1)).to(device, torch.float64)
        self.params = list(self.net.parameters())
        self.batches = list(torch.randn(steps, rows, 1, dtype=torch.float64).to(device))

    def residuals(self):
        x = self.batches.pop()
        return (self.net(x) - 2 * x.sin()).flatten() / math.sqrt(len(x))

    def __call__(self):
        return self.residuals().square().sum()


@pytest.mark.parametrize("rows", [10, 40], ids=["dual", "primal"])
@pytest.mark.parametrize("decay", [0, 0.01])
@pytest.mark.parametrize("max_step", [0.05, None])
def test_its_steps_are_the_dense_formulas(device, rows, decay, max_step):
    ours, dense = Stream(rows, device), Stream(rows, device)
    groups = [
        {"params": ours.params[:2], "lr": 0.1, "weight_decay": 0},
        {"params": ours.params[2:]},
    ]
    optimizer = StochasticGaussNewton(groups, weight_decay=decay, max_step=max_step)
    is_later = (torch.arange(25, device=device) >= 16).double()
    shares, curvatures, p = (1 + 2 * is_later) / 3, is_later * decay / 2, 0 * is_later
    while ours.batches:
        r, x = dense.residuals(), flat(dense.params)
        jacobian = torch.stack(
            [flat(torch.autograd.grad(own, dense.params, retain_graph=True)) for own in r]
        )
        r = r.detach()
        matrix = jacobian.T @ jacobian + curvatures.diag()
        damping = 0.1 * min(r @ r, matrix.trace())
        target = damping * 0.9 * p - jacobian.T @ r - curvatures * x
        p = torch.linalg.solve(matrix + damping * torch.ones_like(x).diag(), target)
        x += min(0.3, (max_step or math.inf) / p.norm()) * shares * p
        nn.utils.vector_to_parameters(x, dense.params)

        assert_close(optimizer.step(ours), r @ r)
        assert_close(flat(ours.params), x, rtol=0, atol=1e-10)
        assert (optimizer.report.iterations, optimizer.report.evaluations) == (1, 1)
    assert optimizer.jacobian_methods() == ["one_pass"] * 4


@pytest.mark.parametrize(
    "closure",
    [
        lambda stream: 1e-6 * stream(),
        lambda stream: 1e6 * stream(),
        lambda stream: stream().sqrt(),
        lambda stream: with_backward(stream)(),
        Stream.residuals,
    ],
)
def test_neither_the_scale_of_the_loss_nor_the_kind_of_closure_matters(closure):
    plain, other = Stream(), Stream()
    train(StochasticGaussNewton(plain.params), plain, 6)
    train(StochasticGaussNewton(other.params), lambda: closure(other), 6)
    assert_close(flat(other.params), flat(plain.params), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "spoil",
    [lambda loss, _: loss * math.nan, lambda loss, bias: loss + (0 * bias).sqrt().add(1) ** 2],
)
def test_a_batch_that_is_not_finite_is_skipped(spoil):
    plain, other = Stream(), Stream()
    train(StochasticGaussNewton(plain.params), plain, 6)
    optimizer = StochasticGaussNewton(other.params)
    train(optimizer, other, 3)
    other.batches.append(other.batches[0])
    with pytest.warns(UserWarning, match="non_finite"):
        optimizer.step(lambda: spoil(other(), other.params[3]))
    train(optimizer, other, 3)
    assert torch.equal(flat(other.params), flat(plain.params))


def test_another_loss_is_refused_and_nothing_is_lost():
    stream = Stream()
    optimizer = StochasticGaussNewton(stream.params)
    train(optimizer, stream, 2)
    start, direction = flat(stream.params), optimizer.state_dict()["state"][0]["direction"]
    with pytest.raises(ValueError, match=r"sum of squares.*Abs.*Adam"):
        optimizer.step(lambda: stream.residuals().abs().sum())
    with pytest.raises(ValueError, match="needs a closure"):
        optimizer.step()
    with pytest.raises(ValueError, match="bounds"):
        StochasticGaussNewton(stream.params, bounds=(0, 1))
    assert torch.equal(flat(stream.params), start)
    assert_same_state(optimizer.state_dict()["state"][0]["direction"], direction)


def test_a_scheduler_and_a_copy():
    stream = Stream()
    optimizer = StochasticGaussNewton(stream.params)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, total_iters=2)
    optimizer.step(stream)
    schedule.step()
    twin_stream, twin = copy.deepcopy((stream, optimizer))
    optimizer.step(stream)
    twin.step(twin_stream)
    schedule.step()
    optimizer.step(stream)
    assert torch.equal(flat(stream.params), flat(twin_stream.params))


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: (x.sum() - 3) ** 2,
        lambda x: (0 * x.sum() - 1) ** 2,
        lambda x: (x - x.detach()) ** 2,
    ],
    ids=["exact fit", "no slope", "only a penalty"],
)
def test_a_batch_with_nothing_to_gain_moves_nothing(loss):
    x = variable(1, 2)
    assert train(StochasticGaussNewton([x]), lambda: loss(x).sum(), 2).status == "max_iter"
    assert x.tolist() == [1, 2]


def test_a_penalty_alone_is_minimised():
    x = variable(1, 2)
    train(StochasticGaussNewton([x]), lambda: (x - 3).square().sum(), 100)
    assert_close(x, torch.full_like(x, 3))


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "limit"), [(0, 0.01), (0.1, 0.1)])
def test_a_constant_rate_is_stable(noise, limit):
    """With noise, the model must stay nearer to the truth than the data are."""
    problem = streams.stream(0, noise, width=32)
    optimizer = StochasticGaussNewton(problem.params)
    train(optimizer, problem.loss, 200)
    for _ in range(10):
        train(optimizer, problem.loss, 50)
        assert problem.error() < limit
