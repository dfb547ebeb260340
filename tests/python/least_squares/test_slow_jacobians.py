"""A Jacobian that stays slow gives one warning, in the user's words."""

import warnings

import pytest
import torch
from torch import nn

import torchqn
from dense_steps import OwnProduct
from layers import LAYERS, Formula, network_of, trained
from support import architectures, networks


def warnings_of(params, closure, kind=torchqn.LevenbergMarquardt):
    optimizer = kind(params, **({"max_iter": 2} if kind is torchqn.LevenbergMarquardt else {}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.step(closure)
        optimizer.step(closure)
    return [str(own.message) for own in caught]


class AcrossPoints(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention = nn.MultiheadAttention(32, 1)

    def forward(self, x):
        return self.attention(x, x, x, need_weights=False)[0]


class Bilinear(nn.Bilinear):
    def forward(self, x):
        return super().forward(x[:, :4], x[:, :4])


SLOW = {
    "custom autograd function OwnProduct": lambda: Formula(OwnProduct.apply, (32, 32)),
    "batch normalisation": lambda: nn.BatchNorm1d(32),
    "attention": AcrossPoints,
    "a mean over the points": lambda: Formula(lambda x: x - x.mean(0)),
    "the operation Cdist": lambda: Formula(
        lambda x, centres: torch.cdist(x, centres, 1) / 30, (32, 32)
    ),
    "a bilinear layer": lambda: Bilinear(4, 4, 32),
}


@pytest.mark.parametrize("kind", [torchqn.LevenbergMarquardt, torchqn.StochasticGaussNewton])
@pytest.mark.parametrize("cause", SLOW)
def test_a_slow_layer_is_named_once(cause, kind):
    net = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), SLOW[cause](), nn.Tanh(), nn.Linear(32, 1))
    x = torch.randn(200, 8)
    (text,) = warnings_of(net.named_parameters(), lambda: net(x) - x[:, :1], kind)
    assert any(f"'{name}'" in text for name, _ in net.named_parameters())
    assert all(words in text for words in (cause, " gradients", "SSBroyden"))
    assert "Backward" not in text


@pytest.mark.slow
def test_a_long_rollout_is_named():
    problem = architectures.rollout(0, steps=60)
    with pytest.warns(UserWarning, match="backward passes.*long rollout"):
        torchqn.LevenbergMarquardt(problem.params, max_iter=1).step(problem.loss)


def test_a_parameter_with_no_name_is_described():
    weight, x = torch.randn(32, 16, requires_grad=True), torch.randn(300, 16)
    (text,) = warnings_of([weight], lambda: OwnProduct.apply(x, weight).tanh().mean(1) - 1)
    assert "shape [32, 16]" in text
    assert "named_parameters()" in text


def test_a_few_values_on_the_general_way_give_no_warning():
    net, x = networks.perceptron((2, 32, 1)), torch.randn(300, 2)
    turn = torch.eye(2, requires_grad=True)
    assert warnings_of([turn, *trained(net)], lambda: net(OwnProduct.apply(x, turn)) - 1) == []


@pytest.mark.parametrize("name", LAYERS)
def test_no_fast_layer_warns(name):
    """With this many points, a rule that had to take them in turn would."""
    net, x = network_of([name]), torch.randn(1000, 2)
    assert warnings_of(trained(net), lambda: net(x) - x[:, :1].sin()) == []
