"""torchqn.graphed beside plain calls of the same closure."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchqn
from burgers import Burgers
from graphed_fits import Fit, assert_replay_is_right
from problems import ALL, FOR_SQUARES, one_at_a_time, over, train, with_backward


@pytest.fixture
def fit(accelerator):
    return Fit(accelerator)


# ---- What it computes.


@pytest.mark.parametrize("style", ["returns", "backward", "clears", "zeroes", "by hand"])
def test_a_replay_follows_the_parameters_and_the_data(fit, style):
    def closure():
        if style in ("clears", "zeroes"):
            fit.model.zero_grad(set_to_none=style == "clears")
        if style != "by hand":
            return fit() if style == "returns" else with_backward(fit)()
        loss = fit()
        for param, own in zip(fit.params, torch.autograd.grad(loss, fit.params), strict=True):
            param.grad = own
        return loss.detach()

    replay = torchqn.graphed(closure, fit.model.parameters())
    for tensor in (fit.x, fit.params[0], fit.params[3]):
        tensor.detach().add_(0.3)
        assert_replay_is_right(replay, fit, fit.params)


def test_a_replay_runs_no_python_and_leaves_earlier_losses_alone(fit):
    replay = torchqn.graphed(fit, fit.params)
    first, calls = fit().item(), fit.calls
    optimizer = torchqn.LBFGS(fit.params)
    assert optimizer.step(replay).item() == pytest.approx(first)
    assert optimizer.report.loss < first / 10
    assert fit.calls == calls


@over({name: make for name, make in ALL.items() if name not in FOR_SQUARES})
def test_each_quasi_newton_method_takes_the_plain_closures_steps(make, accelerator):
    found = []
    for is_graphed in (False, True):
        fit = Fit(accelerator)
        optimizer = one_at_a_time(make, fit.params)
        for group in optimizer.param_groups:
            group.update({"hvp": "finite_difference"} if "hvp" in group else {})
        train(optimizer, torchqn.graphed(fit, fit.params) if is_graphed else fit, 4)
        found.append(fit.values())
    assert_close(*found, rtol=0, atol=1e-7)


@pytest.mark.parametrize("kind", [torch.optim.LBFGS, torch.optim.Adam])
def test_torchs_optimizers_take_it_too(kind, accelerator):
    plain, other = Fit(accelerator), Fit(accelerator)

    def closure():
        plain.model.zero_grad()
        return with_backward(plain)()

    kind(plain.params).step(closure)
    kind(other.params).step(torchqn.graphed(other, other.params))
    assert_close(plain.values(), other.values())


def test_a_physics_informed_loss_is_captured(accelerator):
    problem = Burgers(device=accelerator, count=50)
    params = [*problem.model.parameters()]
    replay = torchqn.graphed(problem.loss, params)
    params[0].detach().mul_(1.5)
    assert_replay_is_right(replay, problem.loss, params)


def test_groups_and_unused_frozen_and_complex_parameters_work(accelerator):
    z, unused, frozen = (torch.ones(3, dtype=torch.complex128).to(accelerator) for _ in range(3))
    groups = [{"params": [z.requires_grad_(), frozen]}, {"params": unused.requires_grad_()}]
    replay = torchqn.graphed(lambda: (z - 2j * frozen).abs().square().sum(), groups)
    assert train(torchqn.LBFGS(groups), replay).converged
    assert (z.tolist(), unused.grad, frozen.grad) == (pytest.approx([2j] * 3), None, None)


def test_replays_within_one_evaluation_add_their_gradients(accelerator):
    found = []
    for is_graphed in (False, True):
        fit = Fit(accelerator)
        batches = fit.x.clone(), fit.x + 1
        parts = fit, partial(lambda own: own.square().sum(), fit.params[0])
        parts = [
            torchqn.graphed(own, fit.params) if is_graphed else with_backward(own) for own in parts
        ]

        def closure(fit=fit, batches=batches, parts=parts):
            total = parts[1]()
            for batch in batches:
                fit.x.copy_(batch)
                total = total + parts[0]()
            return total

        train(torchqn.LBFGS(fit.params, max_iter=2), closure, 3)
        found.append(fit.values())
    assert_close(*found)


@pytest.mark.parametrize("kind", [torchqn.LBFGS, torchqn.StochasticMLBFGS])
def test_a_wrapper_may_log_or_add_replays_but_not_change_the_loss(fit, kind):
    replay, log, before = torchqn.graphed(fit, fit.params), [], fit.values()
    for wrong in (
        lambda: 100 * replay(),
        lambda: replay().mul_(100),
        lambda: replay() + 100 * replay(),
        lambda: replay() + fit.params[0].square().sum(),
    ):
        with pytest.raises(RuntimeError, match="Put those inside the captured closure"):
            kind(fit.params).step(wrong)
    assert torch.equal(fit.values(), before)

    def logged(own, part):
        log.append((part() + part() + with_backward(own.params[0].norm)()).item())
        return log[-1]

    plain = Fit(fit.x.device)
    kind(plain.params).step(partial(logged, plain, with_backward(plain)))
    expected, log[:] = log[:], []
    kind(fit.params).step(partial(logged, fit, replay))
    assert log == pytest.approx(expected, rel=1e-5)
    assert_close(fit.values(), plain.values(), rtol=0, atol=1e-5)


def test_the_closures_own_backward_reaches_other_leaves(fit):
    fit.weight = torch.ones((), dtype=fit.x.dtype, device=fit.x.device, requires_grad=True)
    replay = torchqn.graphed(with_backward(fit), fit.params)
    fit.x.mul_(2)
    assert replay().item() == pytest.approx(fit.weight.grad.item())


def test_a_convolution_and_a_product_are_captured(accelerator):
    """On a GPU, the usual derivative of prod() waits for it."""
    layer = nn.Conv1d(1, 2, 3).double().to(accelerator)
    x, params = torch.randn(4, 1, 5).double().to(accelerator), [*layer.parameters()]

    def loss():
        return layer(x).prod(2).sum()

    assert_replay_is_right(torchqn.graphed(loss, params), loss, params)


def test_a_wait_that_a_dispatch_mode_avoids_is_avoided(fit):
    def closure():
        modes = torch.utils._python_dispatch._get_current_dispatch_mode_stack()
        if not any(type(mode).__name__ == "Survey" for mode in modes):
            fit.x.sum().item()
        return fit()

    assert_replay_is_right(torchqn.graphed(closure, fit.params), fit, fit.params)


def test_a_second_optimizer_goes_on_with_the_same_graph(accelerator):
    found = []
    for is_graphed in (False, True):
        fit = Fit(accelerator)
        closure = torchqn.graphed(fit, fit.params) if is_graphed else with_backward(fit)
        closure()
        for kind in (torchqn.LBFGS, torchqn.SSBroyden):
            kind(fit.params, max_iter=3).step(closure)
        found.append(fit.values())
    assert_close(*found)


def test_autocasts_copies_of_the_weights_are_part_of_the_graph(accelerator):
    if accelerator.type != "cuda":
        pytest.skip("the simulated device has no autocast")
    fit = Fit(accelerator, dtype=torch.float32)
    with torch.autocast("cuda", torch.bfloat16):
        first = fit().item()
        replay = torchqn.graphed(fit, fit.params)
    fit.params[2].detach().mul_(5)
    with torch.autocast("cuda", torch.bfloat16):
        assert replay().item() == pytest.approx(fit().item(), rel=0.01) != first


# ---- What it leaves as it was.


def test_capturing_changes_no_tensor_and_no_random_state(accelerator):
    fit, twin, on_cpu = (
        Fit(device, nn.BatchNorm1d, lambda _: nn.Dropout(0.2))
        for device in (accelerator, accelerator, "cpu")
    )
    fit.x.requires_grad_()
    fit.params[0].grad = kept = torch.ones_like(fit.params[0])
    torch.manual_seed(1)
    replay = torchqn.graphed(with_backward(fit), fit.params)
    assert fit.params[0].grad is kept
    assert (kept.cpu() == 1).all()
    assert (fit.params[1].grad, fit.x.grad) == (None, None)
    assert_close(fit.model.state_dict(), twin.model.state_dict(), rtol=0, atol=0)

    # This is past a comparison with a plain call, which must leave no trace either.
    replayed = [replay().item() for _ in range(203)]
    torch.manual_seed(1)
    assert replayed == pytest.approx([twin().item() for _ in replayed])
    for _ in replayed:
        on_cpu()
    assert_close(fit.model.state_dict(), on_cpu.model.state_dict(), check_device=False)
    assert len(set(replayed)) > 100


def test_the_nodes_of_a_loss_that_is_still_held_stay_out_of_the_capture(fit):
    """They belong to the stream that they first ran on, and would break it."""
    held, runs = fit(), []
    node = torch.autograd.graph.get_gradient_edge(fit.params[0]).node
    node.register_hook(lambda *_: runs.append(fit.calls))
    replay = torchqn.graphed(fit, fit.params)
    # Only the first survey and the two comparisons run on the user's stream.
    assert runs == [2, fit.calls - 1, fit.calls]
    assert torch.autograd.graph.get_gradient_edge(fit.params[0]).node is node
    assert replay().item() == pytest.approx(held.item())


@pytest.mark.slow
def test_a_compiled_function_stays_compiled(fit):
    runs = []

    def backend(module, _):
        return lambda *inputs: runs.append(None) or module(*inputs)

    penalty = torch.compile(lambda x: x.square().sum(), backend=backend)
    replay = torchqn.graphed(lambda: fit() + penalty(fit.params[0]), fit.params)
    assert runs
    assert_replay_is_right(replay, lambda: fit() + fit.params[0].square().sum(), fit.params)
