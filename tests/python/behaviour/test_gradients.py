"""Whichever way a closure gives its gradients, they are trained on, or the user is told."""

import copy

import pytest
import torch
from torch import nn

import torchqn
from problems import ALL, DEFAULTS, Bowl, bowl, flat, gradient, over, train, variable, with_backward


def without_products(make, params, **options):
    return make(params, hvp="finite_difference", **options)


@over(DEFAULTS)
def test_a_tensor_without_requires_grad_is_trained_by_its_grad(make):
    x, frozen = torch.zeros(3, dtype=torch.float64), torch.ones(2)
    frozen.grad = torch.ones(2)
    calls = []

    def closure():
        calls.append(None)
        x.grad = gradient(bowl, x)
        return bowl(x)

    report = train(without_products(make, [frozen, x], weight_decay=1e-9), closure)
    assert (report.converged, report.total_evaluations) == (True, len(calls))
    assert x.tolist() == pytest.approx([1] * 3, abs=1e-5)
    assert (x.requires_grad, frozen.tolist()) == (False, [1, 1])


def test_such_a_run_is_saved_and_resumed():
    def run(x, optimizer):
        def closure():
            x.grad = gradient(bowl, x)
            return bowl(x)

        optimizer.step(closure)

    x = torch.zeros(3, dtype=torch.float64)
    optimizer = torchqn.LBFGS([x], max_iter=3)
    run(x, optimizer)
    twin_x, twin = copy.deepcopy((x, optimizer))
    run(x, optimizer)
    run(twin_x, twin)
    assert torch.equal(x, twin_x)


def test_a_minibatch_step_takes_such_a_gradient_as_sgd_does():
    results = []
    for kind in (torchqn.StochasticMLBFGS, torch.optim.SGD):
        x = torch.zeros(3, dtype=torch.float64)
        optimizer = kind([x], lr=0.1, momentum=0.9)
        for _ in range(5):
            x.grad = gradient(bowl, x)
            optimizer.step()
        results.append(x)
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("requires_grad", [True, False])
@pytest.mark.parametrize("has_graph", [True, False])
@pytest.mark.parametrize(
    "write",
    [
        lambda buffer, values: buffer.copy_(values),
        lambda buffer, values: buffer.add_(values),
        # As with a replayed CUDA graph, autograd does not see this one.
        lambda buffer, values: buffer.data.copy_(values),
    ],
)
def test_a_gradient_that_is_written_in_place_stays_where_it_is(write, has_graph, requires_grad):
    x, plain = variable(0, 0, 0).requires_grad_(requires_grad), variable(0, 0, 0)
    x.grad = buffer = torch.full_like(x, 7)

    def closure():
        write(x.grad, gradient(bowl, x))
        return bowl(x if has_graph else x.detach())

    train(torchqn.LBFGS([x], max_iter=2), closure, 3)
    train(torchqn.LBFGS([plain], max_iter=2), lambda: bowl(plain), 3)
    assert x.grad is buffer
    assert torch.equal(x, plain)


@pytest.mark.parametrize("calls_backward", [True, False])
@pytest.mark.parametrize("start", [0, 1])
def test_a_closure_may_zero_the_gradients_in_place(start, calls_backward):
    x = variable(start, start)
    x.grad = torch.ones_like(x)
    optimizer = torchqn.LBFGS([x], max_iter=3)

    def closure():
        optimizer.zero_grad(set_to_none=False)
        return with_backward(lambda: bowl(x))() if calls_backward else bowl(x)

    assert train(optimizer, closure).converged
    assert x.tolist() == pytest.approx([1, 1], abs=1e-5)


def test_a_closure_may_turn_requires_grad_on():
    x = torch.zeros(3, dtype=torch.float64)
    assert train(torchqn.LBFGS([x]), lambda: bowl(x.requires_grad_())).converged
    assert x.tolist() == pytest.approx([1] * 3, abs=1e-5)


@over(ALL)
def test_a_lazy_module_is_trained(make):
    model, inputs = nn.LazyLinear(1, dtype=torch.float64), torch.randn(20, 3, dtype=torch.float64)
    optimizer = make(model.parameters())
    steps = 10 if "max_iter" in optimizer.defaults else 300
    assert (
        train(optimizer, lambda: (model(inputs) - inputs[:, :1]).square().mean(), steps).loss < 1e-8
    )


@over(ALL)
def test_the_loss_of_another_model_is_not_converged_and_warns_once(make):
    ours, other = Bowl(), Bowl()
    with pytest.warns(
        UserWarning, match="none of the optimizer's parameters got a gradient"
    ) as seen:
        report = train(make(ours.params, weight_decay=0.1), other, 3)
    assert (report.converged, len(seen)) == (False, 1)
    assert not flat(ours.params).any()


@over(DEFAULTS)
def test_a_budget_that_allows_no_iteration_warns(make):
    problem = Bowl()
    with pytest.warns(UserWarning, match="Raise max_eval") as seen:
        report = train(make(problem.params, max_iter=1, max_eval=1), problem, 20)
    assert (report.status, len(seen)) == ("max_eval", 1)


@pytest.mark.parametrize(("given", "taken"), [(12.5, 12), (1.25, 1), (float("inf"), 2**62)])
def test_max_eval_may_be_a_fraction_of_max_iter(given, taken):
    optimizer = torchqn.LBFGS([variable(0)], max_eval=given)
    assert optimizer.state_dict()["param_groups"][0]["max_eval"] == taken


def test_gradients_accumulated_outside_the_closure_are_reported():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params, max_iter=1)

    def two_batches():
        optimizer.zero_grad()
        problem().backward()
        optimizer.step(with_backward(problem))

    two_batches()
    with pytest.warns(UserWarning, match="accumulation"):
        two_batches()
    two_batches()


def test_a_closure_that_raises_at_once_leaves_the_users_gradients():
    x = variable(1, 2)
    x.grad = torch.ones_like(x)
    with pytest.raises(ZeroDivisionError):
        torchqn.LBFGS([x]).step(lambda: 1 / 0)
    assert x.grad.tolist() == [1, 1]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.bfloat16])
@over(ALL)
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_data_that_is_replaced_between_steps_is_picked_up(make, dtype):
    if dtype.is_complex and "bounds" in getattr(make, "keywords", {}):
        dtype = torch.float32
    z = torch.zeros(2, dtype=dtype, requires_grad=True)
    optimizer = make([z])
    optimizer.step(lambda: (z - 1).abs().square().sum())
    old, z.data = z.data, torch.full_like(z, 0.25)
    kept = old.clone()
    assert optimizer.step(lambda: (z + 0.75).abs().square().sum()) == 2
    assert (z + 0.75).abs().max() < 1
    assert torch.equal(old, kept)


def test_replacing_data_may_tie_parameters_and_part_them():
    a, b = variable(0, 0), variable(0, 0)
    optimizer = torchqn.LBFGS([a, b])
    for is_tied, expected in ((False, [1, 1, 3, 3]), (True, [2] * 4), (False, [1, 1, 3, 3])):
        b.data = a.data if is_tied else b.data.clone()
        train(optimizer, lambda: ((a - 1).square() + (b - 3).square()).sum(), 1)
        assert flat([a, b]).tolist() == pytest.approx(expected)


def test_data_that_is_a_conjugate_view_is_refused_by_name():
    z = torch.zeros(2, dtype=torch.complex128, requires_grad=True)
    optimizer = torchqn.LBFGS([z])
    z.data = torch.ones_like(z).conj()
    with pytest.raises(ValueError, match="resolve_conj"):
        optimizer.step(lambda: z.abs().sum())


def test_a_hook_after_accumulation_is_run_for_hessian_products_too():
    x = variable(0, 0)

    def mask(own):
        own.grad[1] = 0

    x.register_post_accumulate_grad_hook(mask)
    torchqn.LBFGS([x], line_search_fn="exact", max_iter=3).step(lambda: bowl(x))
    assert x[0] > 0.5
    assert x[1] == 0
    with pytest.raises(ValueError, match="hook"):
        torchqn.Newton([x], hvp="autograd").step(lambda: bowl(x - 1))


def test_minibatch_steps_that_keep_finding_no_gradient_warn():
    optimizer = torchqn.StochasticMLBFGS([variable(1)])
    optimizer.step()
    with pytest.warns(UserWarning, match="got a gradient"):
        optimizer.step()


def test_a_gradient_of_zeros_that_has_no_memory_does_not_stop_the_next_step():
    x, y = variable(1.0), variable(1.0)
    optimizer = torchqn.LBFGS([x, y], max_iter=1)
    assert train(optimizer, lambda: (x.sgn() + (y - 3).square()).sum(), 5).converged
    assert y.item() == pytest.approx(3)
