"""Every kind of layer takes the fast way, and gives the dense Jacobian's step."""

import random

import pytest
import torch
from torch import func, nn
from torch.testing import assert_close

import torchqn
from dense_steps import OwnProduct, check, dense_step, derivative
from layers import COMPUTED_WEIGHTS, LAYERS, Formula, network_of, trained
from problems import flat
from support import architectures, networks

pytestmark = pytest.mark.usefixtures("in_float64")


def assert_fast(params, residuals):
    assert set(check(params, residuals)) - {"unused"} == {"one_pass"}


def rollout(net, x, steps=3):
    return torch.stack([x := x + 0.2 * net(x) for _ in range(steps)])


def second_derivative(net, x):
    return derivative(derivative(net(x)[:, 0], x)[:, 0], x)[:, 0]


ENDINGS = {
    "values": lambda net, x: [net(x) - 1],
    "slopes": lambda net, x: [derivative(net(x)[:, 0], x)[:, 1] - 1, net(x[:3])],
    "slices": lambda net, x: [(u := net(x))[:4, 0] - 1, 2 * u[4:, 1]],
    "pooled": lambda net, x: [net(x)[:, 0].view(-1, 3).mean(1) - 1],
    "rollout": lambda net, x: [rollout(net, x) - 1],
}


@pytest.mark.parametrize("ending", ["values", "slopes"])
@pytest.mark.parametrize("name", LAYERS)
def test_each_layer(name, ending, device):
    net, x = network_of([name], 2).to(device), torch.randn(15, 2).to(device).requires_grad_()
    assert_fast(trained(net), lambda: ENDINGS[ending](net, x))


@pytest.mark.parametrize("name", LAYERS)
def test_each_layer_under_a_second_derivative(name):
    net, x = network_of([name]), torch.randn(15, 2, requires_grad=True)
    assert_fast(trained(net), lambda: [second_derivative(net, x) - 1])


@pytest.mark.parametrize("ending", ["slices", "pooled", "rollout"])
def test_each_way_to_find_the_owners(ending, device):
    net, x = network_of(["linear"], 2).to(device), torch.randn(15, 2).to(device)
    assert_fast(trained(net), lambda: ENDINGS[ending](net, x))


@pytest.mark.parametrize("seed", range(60))
def test_layers_composed_at_random(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    net = network_of(draw.choices([*LAYERS], k=3), 2)
    x, ending = torch.randn(draw.choice([6, 24]), 2, requires_grad=True), draw.choice([*ENDINGS])
    # With most layers frozen the primal form is taken.
    chosen = [layer for layer in net if draw.random() < (0.3 if seed % 2 else 1)]
    params = [own for layer in chosen for own in trained(layer)]
    assert_fast(params or [net[0].weight], lambda: ENDINGS[ending](net, x))


TRANSFORMS = {
    "jvp": lambda net, x: func.jvp(net, (x,), (torch.ones_like(x),))[1],
    "vmap": lambda net, x: func.vmap(net)(x),
    "grad": lambda net, x: func.vmap(func.grad(lambda at: net(at)[0]))(x),
    "jacfwd": lambda net, x: func.vmap(func.jacfwd(net))(x),
    "jacrev": lambda net, x: func.vmap(func.jacrev(net))(x),
    "hessian": lambda net, x: func.vmap(func.hessian(net))(x).diagonal(0, 2, 3).sum(2),
    "functional_call": lambda net, x: func.functional_call(net, dict(net.named_parameters()), x),
}


@pytest.mark.parametrize("layer", ["linear", "scaled rows", "scale"])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_derivatives_by_torch_func(name, layer):
    net, x = network_of([layer], 2), torch.randn(12, 2)
    assert_fast(trained(net), lambda: [TRANSFORMS[name](net, x) - 1])


def test_rows_as_many_as_a_weights_are_not_taken_for_one():
    net, x = network_of(["linear", "linear"]), torch.randn(6, 2)
    net[4].requires_grad_(False)
    assert_fast(trained(net), lambda: [net(x) - 1])


def test_a_few_codes_from_a_large_table():
    net, codes = network_of(["linear"]), torch.randn(50, 2, requires_grad=True)
    batch = torch.randint(50, (20,))
    assert_fast([codes, *trained(net)], lambda: [net(codes[batch]) - 1])


def test_a_product_with_a_frozen_factor_is_right_whichever_way_it_takes():
    """Its graph is that of a layer on six points, so it cannot be known for a weight."""
    net, x = network_of(["low rank"]), torch.randn(20, 2)
    net[2].values[0].requires_grad_(False)
    assert check(trained(net), lambda: [net(x) - 1])[-2:] == ["one_pass"] * 2


def test_a_coefficient_of_the_equation():
    net, x = network_of(["linear"]), torch.randn(20, 2, requires_grad=True)
    k = torch.tensor(0.5, requires_grad=True)
    assert_fast([k, *trained(net)], lambda: [k.exp() * second_derivative(net, x) + net(x)[:, 0]])


def test_an_operator_network():
    branch, trunk = networks.perceptron((3, 8, 4)), networks.perceptron((1, 8, 4))
    u, y = torch.randn(9, 3), torch.randn(7, 1)
    assert_fast([*trained(branch), *trained(trunk)], lambda: [branch(u) @ trunk(y).T - 1])


def test_batch_normalisation_in_training_is_right_whichever_way_it_takes():
    net, x = networks.perceptron((2, 4, 1), nn.BatchNorm1d, lambda _: nn.Tanh()), torch.randn(30, 2)
    assert check(net.parameters(), lambda: [net(x) - x[:, :1]])[2:] == ["one_pass"] * 4


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("convert", ["script", "trace"])
def test_torchscript(convert):
    net, x = network_of(["linear", "layer norm"]), torch.randn(20, 2)
    net = torch.jit.script(net) if convert == "script" else torch.jit.trace(net, x)
    with torch.jit.optimized_execution(False):
        assert_fast(trained(net), lambda: [net(x) - 1])


@pytest.mark.parametrize("place", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize("name", ["linear", "weight norm", "layer norm", "1d"])
def test_autocast(name, place):
    net, x = network_of([name]).to(place, torch.float32), torch.randn(40, 2).float().to(place)
    params = trained(net)

    def residuals():
        with torch.autocast(place, torch.bfloat16):
            return net(x).float() - 1

    expected, start = dense_step(params, lambda: [residuals()]), flat(params)
    optimizer = torchqn.LevenbergMarquardt(params, max_iter=1, initial_damping=0.01, corrections=0)
    optimizer.step(residuals)
    assert set(optimizer.jacobian_methods()) == {"one_pass"}
    rounding = torch.finfo(torch.bfloat16).eps
    assert (flat(params) - start - expected).norm() < 4 * rounding * expected.norm()


@pytest.mark.parametrize("name", ["a multiple", "triangular", "positive", "scaled rows", "pruned"])
def test_a_weight_that_is_scaled_entry_by_entry_stays_in_factors(name, monkeypatch):
    """Its whole rows would take 64 MB."""
    monkeypatch.setattr("layers.WIDTH", 200)
    layer, x = COMPUTED_WEIGHTS[name](), torch.randn(200, 200)
    if isinstance(layer, Formula):
        shapes = [[200 if size > 1 else 1 for size in own.shape] for own in layer.values]
        layer = Formula(layer.function, *shapes)
    optimizer = torchqn.LevenbergMarquardt(trained(layer), max_iter=1, max_dense_bytes=2**25)
    optimizer.step(lambda: (layer(x) / 10).sin().mean(1) - 1)
    assert set(optimizer.jacobian_methods()) == {"one_pass"}


def test_a_wide_masked_layer_with_weight_decay_in_the_dual_form():
    """Only a wide layer has its products taken in factors, which must not forget the mask."""
    weight, x = torch.randn(30, 30, requires_grad=True), torch.randn(5, 30) / 5

    def residuals():
        return (x @ weight.tril()).tanh().sum(1) - 1

    for decay in (0, 0.02):
        expected = flat([weight]) + dense_step(
            [weight], lambda d=decay: [residuals(), (d / 2) ** 0.5 * weight]
        )
        optimizer = torchqn.LevenbergMarquardt(
            [weight], max_iter=1, initial_damping=0.01, corrections=0, weight_decay=decay
        )
        optimizer.step(residuals)
        assert optimizer.jacobian_methods() == ["one_pass"]
        assert_close(flat([weight]), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("points", [10, 100])
def test_the_way_does_not_change_the_iterates(points):
    def run(product):
        torch.manual_seed(0)
        first, last = (torch.randn(shape, requires_grad=True) for shape in [(5, 2), (1, 5)])
        x = torch.randn(points, 2)
        optimizer = torchqn.LevenbergMarquardt([first, last], max_iter=5)
        optimizer.step(lambda: product(product(x, first).tanh(), last) - x[:, :1].sin())
        return flat([first, last]), set(optimizer.jacobian_methods())

    (fast, fast_ways), (general, general_ways) = run(nn.functional.linear), run(OwnProduct.apply)
    assert (fast_ways, "one_pass" in general_ways) == ({"one_pass"}, False)
    assert_close(fast, general, rtol=0, atol=1e-9)


def test_owners_that_change_under_the_same_shapes_are_found_again():
    net, x = network_of(["linear"]), torch.randn(20, 2)
    params = trained(net)
    optimizer = torchqn.StochasticGaussNewton(params)
    for order in (torch.randperm(20) for _ in range(3)):
        fresh = torchqn.StochasticGaussNewton(params)
        fresh.load_state_dict(optimizer.state_dict())
        start, ends = [own.detach().clone() for own in params], []
        for each in (fresh, optimizer):
            for own, value in zip(params, start, strict=True):
                own.data.copy_(value)
            each.step(lambda order=order: net(x)[order, 0] - x[:, 0])
            ends.append(flat(params))
        assert set(optimizer.jacobian_methods()) == {"one_pass"}
        assert_close(*ends, rtol=0, atol=0)


@pytest.mark.parametrize("name", architectures.ARCHITECTURES)
def test_architectures_of_real_size_are_fast_and_give_no_warning(name):
    problem = architectures.ARCHITECTURES[name](0)
    optimizer = torchqn.LevenbergMarquardt(problem.params, max_iter=1)
    optimizer.step(problem.loss)
    assert set(optimizer.jacobian_methods()) == {"one_pass"}
