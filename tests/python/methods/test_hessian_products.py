import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchqn
from problems import Bowl, flat, train, variable, with_backward


def sampled_products(params, loss, **options):
    """Directions, and the optimizer's Hessian products with them, at the parameters as they are."""
    optimizer = torchqn.SampledLSR1(
        params, pairs="hvp", history_size=3, radius=1, max_iter=1, **options
    )
    optimizer.step(loss)
    state = optimizer.state_dict()["state"].values()
    return [torch.cat([own[name].reshape(3, -1) for own in state], 1) for name in "sy"]


def explicit_hessian(params, loss):
    slopes = torch.cat(
        [own.flatten() for own in torch.autograd.grad(loss(), params, create_graph=True)]
    )
    return torch.stack(
        [
            flat(torch.autograd.grad(slope, params, retain_graph=True, materialize_grads=True))
            for slope in slopes
        ]
    )


@pytest.mark.parametrize(
    ("source", "tolerance"), [("autograd", 1e-13), ("finite_difference", 1e-9)]
)
def test_products_equal_the_explicit_hessians(source, tolerance):
    model = nn.Sequential(
        nn.Conv1d(1, 2, 2), nn.Tanh(), nn.Flatten(), nn.LayerNorm(4), nn.Linear(4, 1)
    ).double()
    params, inputs = list(model.parameters()), torch.randn(9, 1, 3, dtype=torch.float64)
    hessian = explicit_hessian(params, lambda: model(inputs).square().mean())
    s, y = sampled_products(
        params, lambda: -model(inputs).square().mean(), hvp=source, maximize=True, weight_decay=0.5
    )
    assert_close(y, s @ hessian + 0.5 * s, rtol=0, atol=tolerance * hessian.norm().item())


def test_the_graph_is_built_once_for_each_point():
    problem = Bowl()
    report = train(torchqn.Newton(problem.params, max_iter=3, line_search_fn=None), problem, 1)
    assert (report.evaluations, report.hvps) == (4, 18)


def test_a_closure_that_calls_backward_gets_finite_differences_and_one_warning():
    problem = Bowl()
    with pytest.warns(UserWarning, match="finite differences") as caught:
        assert train(torchqn.Newton(problem.params), with_backward(problem)).converged
    assert len(caught) == 1


def test_autograd_refuses_such_a_closure_and_names_the_fix():
    problem = Bowl()
    with pytest.raises(ValueError, match=r"Return the loss without calling backward\(\)"):
        torchqn.Newton(problem.params, hvp="autograd").step(with_backward(problem))
    assert not flat(problem.params).any()


def test_a_linear_loss_has_a_hessian_of_zero():
    x = variable(1, 2)
    train(torchqn.Newton([x], weight_decay=2, line_search_fn=None, max_iter=1), x.sum, 1)
    assert x.tolist() == pytest.approx([-0.5, -0.5])


def test_fused_attention_is_evaluated_again_without_it(device):
    query = torch.randn(1, 1, 3, 8, device=device, requires_grad=True)

    def loss():
        assert torch.backends.cudnn.enabled
        return nn.functional.scaled_dot_product_attention(query, query, query).square().sum()

    with pytest.raises(RuntimeError, match="not implemented"):
        explicit_hessian([query], loss)
    with nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
        hessian = explicit_hessian([query], loss)
    s, y = sampled_products([query], loss)
    assert_close(y, s @ hessian, rtol=1e-4, atol=1e-5)
    assert torch.backends.cuda.flash_sdp_enabled()
    assert torch.backends.cudnn.enabled


def test_a_recurrent_network_has_products(device):
    model = nn.LSTM(2, 2).to(device)
    params, inputs = list(model.parameters()), torch.randn(4, 3, 2, device=device)
    with torch.backends.cudnn.flags(enabled=False):
        hessian = explicit_hessian(params, lambda: model(inputs)[0].square().sum())
    s, y = sampled_products(params, lambda: model(inputs)[0].square().sum())
    assert_close(y, s @ hessian, rtol=1e-4, atol=1e-5)


class CubeOnce(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x**3

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, slope):
        return 3 * context.saved_tensors[0] ** 2 * slope


@pytest.mark.parametrize("term", [nn.functional.hardsigmoid, CubeOnce.apply])
def test_an_operation_with_no_second_derivative_names_the_way_out(term):
    x = torch.randn(3, 2, dtype=torch.float64, requires_grad=True)
    start = x.detach().clone()

    def loss():
        return (term(x) - 0.6).square().sum()

    with pytest.raises(RuntimeError, match="hvp='finite_difference'"):
        torchqn.Newton([x]).step(loss)
    assert torch.equal(x, start)
    assert train(torchqn.Newton([x], hvp="finite_difference"), loss).converged


class CubeOutside(CubeOnce):
    @staticmethod
    def backward(context, slope):
        return torch.from_numpy(
            3 * context.saved_tensors[0].detach().numpy() ** 2 * slope.detach().numpy()
        )


@pytest.mark.parametrize("cube", [CubeOnce.apply, CubeOutside.apply])
def test_a_backward_that_autograd_cannot_follow_does_not_give_a_hessian_of_zero(cube):
    x = variable(1, 2, 3)
    with pytest.raises(ValueError, match="custom autograd Function"):
        torchqn.Newton([x], hvp="autograd").step(lambda: cube(x).sum())
    with pytest.warns(UserWarning, match="finite differences.*custom autograd Function"):
        s, y = sampled_products([x], lambda: cube(x).sum())
    assert_close(y, s * torch.tensor([6, 12, 18]))
