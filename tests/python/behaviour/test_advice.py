"""What a step says when more steps will not help, and what it leaves alone."""

import pytest
import torch

import torchqn
from problems import variable

WITH_A_SEARCH = [
    torchqn.LBFGS,
    torchqn.BFGS,
    torchqn.SSBroyden,
    torchqn.MLBFGS,
    torchqn.NAQ,
    torchqn.LSR1,
    torchqn.SR1,
    torchqn.SampledLBFGS,
    torchqn.SampledLSR1,
    torchqn.NonlinearCG,
    torchqn.GradientDescent,
    torchqn.Newton,
    torchqn.LevenbergMarquardt,
]


@pytest.mark.parametrize("deviation", [0.1, 1e-3])
@pytest.mark.parametrize("kind", WITH_A_SEARCH)
def test_a_loss_that_changes_between_calls_is_named(kind, deviation):
    x = torch.zeros(4, requires_grad=True)
    optimizer = kind([x])

    def five_steps():
        for _ in range(5):
            optimizer.step(lambda: (x - 1 + deviation * torch.randn(4)).square().sum())

    with pytest.warns(UserWarning, match="loss changes between calls"):
        five_steps()
    assert optimizer.report.status == "line_search_failed"


def test_after_many_steps_the_message_has_the_totals():
    x = variable(-1.2, 1)
    optimizer = torchqn.GradientDescent([x], max_iter=3)
    for _ in range(7):
        optimizer.step(lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    report = optimizer.report
    assert f"21 iterations and {report.total_evaluations} evaluations" in report.message


def test_minibatch_steps_that_diverge_name_the_rate():
    x = torch.ones(3, requires_grad=True)
    optimizer = torchqn.StochasticMLBFGS([x], lr=10)

    def steps():
        for _ in range(50):
            optimizer.zero_grad()
            x.pow(4).sum().backward()
            optimizer.step()

    with pytest.warns(UserWarning, match="Lower lr"):
        steps()


@pytest.mark.parametrize("earlier", [None, torch.full((3,), 7.0)])
@pytest.mark.parametrize(
    "kind", [*WITH_A_SEARCH, torchqn.StochasticMLBFGS, torchqn.StochasticGaussNewton]
)
def test_our_backward_pass_leaves_the_gradients_of_other_tensors(kind, earlier):
    x, other = torch.zeros(3, requires_grad=True), torch.tensor([1.0, 2, 3], requires_grad=True)
    other.grad = None if earlier is None else earlier.clone()
    # A hook makes the Gauss-Newton classes run a real backward pass too.
    x.register_hook(lambda gradient: gradient)
    kind([x]).step(lambda: (x.exp() - other).square().sum())
    assert x.any()
    assert other.grad is None if earlier is None else torch.equal(other.grad, earlier)


@pytest.mark.parametrize("method", ["LBFGS", "LevenbergMarquardt"])
def test_the_functions_leave_them_too(method):
    other = torch.tensor([1.0, 2], requires_grad=True)
    torchqn.minimize(lambda x: (x.exp() - other).square().sum(), torch.zeros(2), method)
    torchqn.minimize_batch(
        lambda x: (x.exp() - other).square().sum(1), torch.zeros(3, 2), method=method
    )
    assert other.grad is None


class OnSphere(torch.nn.Parameter):
    def add_(self, step, alpha=1):
        return self.copy_(torch.nn.functional.normalize(self + alpha * step, dim=-1))


def test_a_parameter_with_an_update_of_its_own_is_refused():
    pose, optimizer = OnSphere(torch.eye(3)), torchqn.LBFGS([variable(1)])
    with pytest.raises(TypeError, match=r"OnSphere.*overrides add_"):
        torchqn.LBFGS([pose])
    with pytest.raises(TypeError, match="overrides add_"):
        optimizer.add_param_group({"params": [pose]})
    assert len(optimizer.param_groups) == 1
