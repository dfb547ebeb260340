"""The residuals and Jacobians that LevenbergMarquardt reads from a graph, against dense ones."""

import math
import random

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from dense_steps import OwnProduct, check, dense_step, derivative
from problems import flat
from support import networks

pytestmark = pytest.mark.usefixtures("in_float64")


def with_derivatives(net, x):
    slopes = derivative(net(x)[:, 0], x)
    return [derivative(slopes[:, 0], x)[:, 0] + slopes[:, 1] * net(x)[:, 1] - 1]


def sliced(net, x):
    u = net(x)
    return [derivative(u[:, 0], x)[4:, :1] - 1, u[:2, 0], u[2:4] - 1]


def by_hand(net, x):
    first, last = net[0], net[-1]
    hidden = (x @ first.weight.T + first.bias).tanh()
    return [torch.addmm(last.bias, hidden, last.weight.mT, alpha=2, beta=3) - 1]


# Each has 2 inputs and 2 outputs, and gives a list of residuals.
ONE_PASS = {
    "one output": lambda net, x: [net(x)[:, 0] - 1],
    "several outputs": lambda net, x: [net(x) - x.detach()],
    "flattened outputs": lambda net, x: [net(x).flatten() - 1],
    "stacked outputs": lambda net, x: [torch.stack(net(x).unbind(1)) - 1],
    "derivatives": with_derivatives,
    "slices of one pass": sliced,
    "several passes": lambda net, x: [net(x)[:, 0], 3 * net(x[:5] + 1) - 1],
    "three dimensions": lambda net, x: [net(x.view(-1, 3, 2)) - 1],
    "transposed input": lambda net, x: [net(x.view(-1, 3, 2).transpose(0, 1)) - 1],
    "pooled": lambda net, x: [net(x.view(-1, 3, 2)).mean(1) - 1],
    "tied weights": lambda net, x: [net(net(x))[:, 0] - 1],
    "periodic": lambda net, x: [(u := net(x)[:, 0])[:6] - u[-6:] - 1],
    "finite differences": lambda net, x: [net(x)[:, 0].diff() - 1],
    "permuted": lambda net, x: [net(x)[:, 0].flip(0) - x.detach()[:, 0]],
    "an integral": lambda net, x: [net(x).mean() - 1, net(x)[:, 0]],
    "masked": lambda net, x: [(net(x)[:, 0] - 1) * (x[:, 0] > 0)],
    "written by hand": by_hand,
    "samples in columns": lambda net, x: [net[-1].weight @ (net[0].weight @ x.T).tanh() - 1],
}


# With 12 points the dual form is taken, and with 120 mostly the primal one.
@pytest.mark.parametrize(("points", "width"), [(12, 48), (120, 4)])
@pytest.mark.parametrize("name", ONE_PASS)
def test_linear_layers_take_one_pass(name, points, width):
    net = networks.perceptron((2, width, width, 2))
    x = torch.randn(points, 2, requires_grad=True)
    assert set(check(net.parameters(), lambda: ONE_PASS[name](net, x))) <= {"one_pass", "unused"}


def test_rows_are_told_apart_among_more_residuals_than_one_digit_can_name():
    net, x, order = networks.perceptron((1, 3, 1)), torch.randn(700, 1), torch.randperm(700)
    assert set(check(net.parameters(), lambda: [net(x)[order] - x])) == {"one_pass"}


@pytest.mark.parametrize(("points", "method"), [(5, "rows"), (40, "columns")])
def test_a_weight_in_a_custom_function_goes_the_shorter_way(points, method):
    net, x = networks.perceptron((2, 4, 1)), torch.randn(points, 2)
    methods = check(net.parameters(), lambda: [net[1:](OwnProduct.apply(x, net[0].weight)) - 1])
    assert methods == [method, "unused", "one_pass", "one_pass"]


class _Sine(torch.autograd.Function):
    """Its backward leaves autograd, so a second derivative silently lacks it."""

    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy(
            gradient.detach().numpy() * context.saved_tensors[0].detach().cos().numpy()
        )


def test_a_missing_second_derivative_falls_back_to_rows():
    b, t = torch.ones(2, requires_grad=True), torch.linspace(0, 1, 9)
    assert check(
        [b],
        lambda: [_Sine.apply(b)[0] * t + OwnProduct.apply(t[:, None], b[1:, None])[:, 0] ** 2 - 1],
    ) == ["rows"]


def random_graph(draw):
    width = draw.choice([3, 40])
    layers = nn.ModuleList(
        [nn.Linear(2, width), *(nn.Linear(width, width, draw.random() < 0.7) for _ in range(2))]
    )
    scale = torch.ones(width, requires_grad=True)
    operations = [
        torch.tanh,
        torch.relu,
        lambda h: layers[1](h).sin(),
        lambda h: h + layers[2](h),
        lambda h: h @ layers[1].weight,
        lambda h: h * scale,
        lambda h: h.roll(1, 0),
        lambda h: h + h.roll(1, 0),
        lambda h: h - h.mean(0),
        lambda h: h * layers[2].weight[0],
        lambda h: h.softmax(1),
    ]
    endings = [
        lambda h, x: h[:, :2],
        lambda h, x: h[1::2].sum(1),
        lambda h, x: derivative(h.tanh()[:, 0], x),
        lambda h, x: h[:3, 0] * h[3:6, 1],
    ]
    chain, ends = draw.choices(operations, k=4), draw.choices(endings, k=draw.randint(1, 2))
    x = torch.randn(draw.choice([7, 30]), 2, requires_grad=True)

    def residuals():
        h = layers[0](x).tanh()
        for operation in chain:
            h = operation(h)
        return [*(end(h, x) - 0.5 for end in ends), layers[0](x[:2])]

    used = [scale, *layers.parameters()]
    return [own for own in used if own.numel() < 1000 or draw.random() < 0.15], residuals


# Some of them mix the points.
@pytest.mark.filterwarnings("ignore:.*the Jacobian by .* is slow")
@pytest.mark.parametrize("seed", range(40))
def test_random_graphs(seed):
    torch.manual_seed(seed)
    params, residuals = random_graph(random.Random(seed))
    check(params, residuals, (lambda: tuple(residuals())) if seed % 2 else None)


WEIGHTS = torch.linspace(0.5, 2, 10, dtype=torch.float64)


def robust_weights(r, weights):
    """The residuals of iteratively reweighted least squares."""
    return [r * weights.detach().sqrt()]


def rooted(r, loss):
    """Under a root, whose slope is 1 / (2 loss)."""
    return robust_weights(r, 1 / (2 * loss))


# A loss of the residuals r, and the residuals whose sum of squares has the same gradient.
LOSSES = {
    "mean": (lambda r: (r**2).mean(), lambda r: [r / 10**0.5]),
    "product": (lambda r: (r * r).sum(), lambda r: [r]),
    "dot": (lambda r: r @ r, lambda r: [r]),
    "mse": (
        lambda r: functional.mse_loss(r, 2 * r.flip(0)),
        lambda r: [(r - 2 * r.flip(0)) / 10**0.5],
    ),
    "summed mse": (
        lambda r: functional.mse_loss(r, WEIGHTS, reduction="sum"),
        lambda r: [r - WEIGHTS],
    ),
    "norm": (lambda r: r.norm(), lambda r: rooted(r, r.norm())),
    "squared norm": (lambda r: r.norm() ** 2, lambda r: [r]),
    "root": (
        lambda r: r.square().mean().sqrt(),
        lambda r: rooted(r / 10**0.5, r.square().mean().sqrt()),
    ),
    "logarithm": (
        lambda r: r.square().sum().log10(),
        lambda r: robust_weights(r, 1 / (math.log(10) * r.square().sum())),
    ),
    "weights": (lambda r: WEIGHTS @ r.square(), lambda r: [r * WEIGHTS.sqrt()]),
    "weighted product": (lambda r: (WEIGHTS * r * r).sum(), lambda r: [r * WEIGHTS.sqrt()]),
    "stack and slice": (
        lambda r: torch.stack([4 * r.square()[:3].sum(), r[5:].pow(2).sum()]).mean(),
        lambda r: [2**0.5 * r[:3], r[5:] / 2**0.5],
    ),
    "norms of rows": (
        lambda r: torch.linalg.vector_norm(r.view(5, 2), dim=1).sum(),
        lambda r: rooted(r.view(5, 2), r.view(5, 2).norm(dim=1, keepdim=True)),
    ),
    "cauchy": (lambda r: r.square().log1p().sum(), lambda r: robust_weights(r, 1 / (1 + r**2))),
    "huber": (
        lambda r: functional.huber_loss(r, 0 * WEIGHTS, delta=0.7),
        lambda r: robust_weights(r, 0.7 / (2 * 10 * r.abs().clamp_min(0.7))),
    ),
    "smooth l1": (
        lambda r: functional.smooth_l1_loss(r, 0 * WEIGHTS, reduction="none", beta=0.7).sum(),
        lambda r: robust_weights(r, 1 / (2 * r.abs().clamp_min(0.7))),
    ),
}


@pytest.mark.parametrize("name", LOSSES)
def test_each_way_to_write_a_loss(name):
    """A step does not depend on the scale of the whole loss, so a plain term stands beside it."""
    net, x = networks.perceptron((2, 3, 1)), torch.randn(10, 2)
    loss, residuals = LOSSES[name]

    def errors():
        return net(x)[:, 0] - x[:, 0]

    check(
        net.parameters(),
        lambda: [*residuals(errors()), net(-x) / 3],
        lambda: loss(errors()) + (net(-x) / 3).square().sum(),
    )


@pytest.mark.parametrize("points", [5, 50])
@pytest.mark.parametrize("form", ["each tensor", "one vector", "weight_decay"])
def test_a_penalty_costs_no_rows_and_gives_the_dense_step(form, points):
    net, x = networks.perceptron((2, 60, 1) if points == 5 else (2, 3, 1)), torch.randn(points, 2)
    params = list(net.parameters())
    expected = flat(params) + dense_step(
        params, lambda: [net(x) - 1, *(0.1 * own for own in params)]
    )
    penalties = {
        "each tensor": lambda: 0.01 * sum(own.square().sum() for own in params),
        "one vector": lambda: (0.1 * nn.utils.parameters_to_vector(params)).norm() ** 2,
        "weight_decay": lambda: 0,
    }
    optimizer = torchqn.LevenbergMarquardt(
        params,
        max_iter=1,
        initial_damping=0.01,
        corrections=0,
        weight_decay=0.02 * (form == "weight_decay"),
        max_dense_bytes=24 * min(points, len(expected)) ** 2,
    )
    optimizer.step(lambda: (net(x) - 1).square().sum() + penalties[form]())
    assert set(optimizer.jacobian_methods()) == {"one_pass"}
    assert_close(flat(params), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "residuals",
    [lambda p: p * WEIGHTS.view(5, 2) - 1, lambda p: torch.cat([(twice := 2 * p), twice]) - 1],
    ids=["broadcast", "used twice"],
)
def test_a_parameter_in_several_entries_is_no_penalty(residuals):
    p = torch.randn(2, requires_grad=True)
    assert check([p], lambda: [residuals(p)]) != ["unused"]
