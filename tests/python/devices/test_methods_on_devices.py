"""The quasi-Newton methods on a small network, on another device beside the CPU."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchqn
from problems import FOR_SQUARES, flat, one_at_a_time, over, train
from support import digits, networks

OPTIONS = {"Option I": "gradient_difference", "Option II": "hvp"}
SAMPLED = {
    f"{kind.__name__}, {option}": partial(kind, history_size=10, pairs=pairs)
    for kind in (torchqn.SampledLBFGS, torchqn.SampledLSR1, torchqn.NAQ)
    for option, pairs in OPTIONS.items()
}
ADAPTIVE = {
    f"{kind.__name__}, {step}": partial(kind, line_search_fn=step)
    for kind in (torchqn.LBFGS, torchqn.MLBFGS, torchqn.BFGS, torchqn.NAQ, torchqn.GradientDescent)
    for step in ("adaptive", "hybrid")
}
UNSAMPLED = {
    **ADAPTIVE,
    **FOR_SQUARES,
    "MLBFGS": torchqn.MLBFGS,
    "NAQ": torchqn.NAQ,
    "NAQ, limited": partial(torchqn.NAQ, history_size=4),
    "StochasticMLBFGS": partial(torchqn.StochasticMLBFGS, update_period=2, beta=0.5),
    "LBFGS, bounded": partial(torchqn.LBFGS, bounds=(-0.4, 0.4)),
    "SSBroyden, limited": partial(torchqn.SSBroyden, history_size=3),
    "low rank": partial(torchqn.LevenbergMarquardt, solver="low_rank"),
}


def run(make, device, steps, dtype=torch.float64, autocast=None):
    """The last loss over the first, and the parameters."""
    torch.manual_seed(0)
    net = networks.perceptron((2, 5, 1)).to(device, dtype)
    x = torch.randn(40, 2).to(device, dtype)

    def loss():
        with torch.autocast(x.device.type, autocast) if autocast else torch.enable_grad():
            outputs = net(x)
        return (outputs[:, 0] - x.sin().sum(1)).square().mean()

    first = loss().item()
    train(one_at_a_time(make, net.parameters()), loss, steps)
    return loss().item() / first, flat(net.parameters()).cpu()


@over(UNSAMPLED)
def test_the_iterates_are_the_cpus(make, accelerator):
    assert_close(run(make, accelerator, 8)[1], run(make, "cpu", 8)[1], rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@over(SAMPLED)
def test_a_sampled_method_trains(make, dtype, device):
    """CUDA draws other samples, so the iterates are not the CPU's."""
    assert run(make, device, 20, dtype)[0] < 0.1


def test_a_device_takes_the_sampled_products_of_a_deep_network_in_one_pass(accelerator):
    passes = []
    for place in ("cpu", accelerator):
        problem, calls = digits.deep(0, place), []
        problem.params[0].register_hook(calls.append)
        optimizer = torchqn.SampledLBFGS(problem.params, pairs="hvp", max_iter=1)
        optimizer.step(problem.loss)
        assert optimizer.report.hvps == 10
        passes.append(len(calls) - optimizer.report.evaluations)
    assert passes == [10, 1]


@pytest.mark.cuda
@over(UNSAMPLED | SAMPLED)
def test_a_stream_that_is_not_the_default_gives_the_same_run(make):
    expected = run(make, "cuda", 8)[1]
    with torch.cuda.stream(torch.cuda.Stream()):
        # A kernel on the wrong stream would run long before its inputs are there.
        torch.cuda._sleep(10**8)
        assert_close(run(make, "cuda", 8)[1], expected, rtol=0, atol=1e-9)


@pytest.mark.cuda
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
@pytest.mark.parametrize("autocast", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["MLBFGS", "NAQ", "LBFGS, hybrid", "LevenbergMarquardt"])
def test_autocast(name, autocast):
    assert run(UNSAMPLED[name], "cuda", 20, torch.float32, autocast)[0] < 0.1
