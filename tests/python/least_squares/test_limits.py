"""The Gauss-Newton classes keep to max_dense_bytes, and allow for coarse matrix products."""

import contextlib
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchqn
from problems import flat, over
from support import networks

LIMIT = 64 * 2**20
SOLVERS = {
    "auto": partial(torchqn.LevenbergMarquardt, max_iter=1),
    "dense": partial(torchqn.LevenbergMarquardt, max_iter=1, solver="dense"),
    "minibatches": torchqn.StochasticGaussNewton,
}


def peak_bytes(body):
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        body()
    events = sorted(profile.kineto_results.events(), key=lambda event: event.start_ns())
    return torch.tensor([event.nbytes() for event in events]).cumsum(0).max().item()


def with_a_mean(net, x):
    return torch.cat([net(x[:1000])[:, 0] - 1, net(x[1000:]).mean()[None]])


@pytest.mark.slow
def test_the_check_of_a_table_that_is_looked_up_keeps_to_the_limit():
    table, places = torch.zeros(2500, dtype=torch.float64), torch.arange(12_500) % 2500
    data = 1 + torch.rand(12_500, dtype=torch.float64)
    optimizer = torchqn.LevenbergMarquardt(
        [table.requires_grad_()], max_iter=1, max_dense_bytes=2**28, solver="low_rank"
    )
    assert peak_bytes(lambda: optimizer.step(lambda: table[places].exp() - data)) <= 2**28
    assert optimizer.jacobian_methods() == ["one_pass"]


LARGE = {
    "a mean over many points": ((1, 20, 20, 1), 2000, with_a_mean),
    "many outputs": ((2, 16, 16, 64), 5000, lambda net, x: net(x) - 1),
    "the general way": ((2, 32, 32, 1), 20_000, lambda net, x: net(x).cumsum(0)),
}


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.filterwarnings("ignore:torchqn.*products with the Jacobian")
@over(SOLVERS)
def test_a_step_keeps_to_the_limit_or_is_refused_first(make, name):
    widths, points, residuals = LARGE[name]
    net, x = networks.perceptron(widths).double(), torch.randn(points, widths[0]).double()
    optimizer, start = (
        make(net.parameters(), max_dense_bytes=LIMIT),
        flat(net.parameters()),
    )
    errors = []

    def step():
        try:
            optimizer.step(lambda: residuals(net, x))
        except ValueError as error:
            errors.append(str(error))

    graph = peak_bytes(lambda: residuals(net, x).square().sum().backward())
    assert peak_bytes(step) < LIMIT + 3 * graph
    assert all("max_dense_bytes" in own for own in errors)
    assert torch.equal(flat(net.parameters()), start) == bool(errors)
    assert not errors or make is not SOLVERS["auto"]


class TensorFloat32(TorchDispatchMode):
    """Rounds the operands of float32 matrix products to ten bits, as a GPU may."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func in (torch.ops.aten.mm.default, torch.ops.aten.addmm.default):
            args = [*args[:-2], *map(self.rounded, args[-2:])]
        return func(*args, **(kwargs or {}))

    @staticmethod
    def rounded(matrix):
        is_single = matrix.dtype == torch.float32
        return (matrix.view(torch.int32) & -8192).view(torch.float32) if is_single else matrix


@contextlib.contextmanager
def tf32_allowed():
    before, torch.backends.cuda.matmul.fp32_precision = (
        torch.backends.cuda.matmul.fp32_precision,
        "tf32",
    )
    try:
        with TensorFloat32():
            yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


def test_a_right_jacobian_passes_its_check_under_tf32():
    net, x = networks.perceptron((2, 32, 32, 32, 1)), torch.randn(200, 2)
    optimizer = torchqn.StochasticGaussNewton(net.parameters())
    with tf32_allowed():
        optimizer.step(lambda: (net(x) - 1).square().mean())
    assert set(optimizer.jacobian_methods()) == {"one_pass"}
