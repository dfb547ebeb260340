"""Any parameters, in any groups."""

import pytest
import torch
from torch import nn

import torchqn
from problems import ALL, DEFAULTS, ITERATIVE, STOCHASTIC, Bowl, bowl, flat, over, train, variable


def steps_for(optimizer):
    return 10 if "max_iter" in optimizer.defaults else 300


@over(ALL)
def test_any_strides_are_kept_in_the_users_storage(make):
    matrix = torch.zeros(2, 3, dtype=torch.float64)
    channels_last = torch.zeros(1, 2, 2, 1, dtype=torch.float64).to(
        memory_format=torch.channels_last
    )
    params = [tensor.requires_grad_() for tensor in (matrix[:, 0], matrix[:, 2], channels_last)]
    layout = [(param.data_ptr(), param.stride()) for param in params]
    optimizer = make(params)
    train(
        optimizer,
        lambda: bowl(torch.cat([param.flatten() for param in params])),
        steps_for(optimizer),
    )
    assert [(param.data_ptr(), param.stride()) for param in params] == layout
    assert flat(params).tolist() == pytest.approx([1] * 8, abs=1e-5)
    assert not matrix[:, 1].any()


def test_a_channels_last_convolution_converges_to_the_bits_of_a_plain_one():
    target = torch.randn(4, 3, 2, 2, dtype=torch.float64)
    weights = []
    for memory_format in (torch.contiguous_format, torch.channels_last):
        weight = torch.zeros_like(target, memory_format=memory_format).requires_grad_()
        assert train(
            torchqn.LBFGS([weight]), lambda w=weight: bowl((w - target).flatten())
        ).converged
        assert weight.is_contiguous(memory_format=memory_format)
        weights.append(weight)
    assert torch.equal(*weights)


@over(ALL)
def test_frozen_unused_and_empty_tensors_and_groups_are_harmless(make):
    problem = Bowl([(2,), (0, 3), ()])
    frozen, unused, counts = torch.full((2,), 0.25), variable(0.25), torch.arange(3)
    optimizer = make([{"params": []}, {"params": [frozen, counts, *problem.params, unused]}])
    train(optimizer, lambda: problem() * frozen.sum() * 2, steps_for(optimizer))
    assert problem.error() < 1e-5
    assert frozen.tolist() == [0.25, 0.25]
    assert unused.item() == 0.25


@over(DEFAULTS)
def test_nothing_to_train_is_reported(make):
    frozen = torch.ones(2)
    optimizer = make([frozen])
    with pytest.warns(UserWarning, match="Nothing was trained"):
        assert optimizer.step(frozen.sum) == 2
    assert not optimizer.report.converged
    optimizer.load_state_dict(optimizer.state_dict())


@over(ITERATIVE)
def test_tied_parameters_count_once(make):
    alone, listed_twice, aliased = (variable(0, 0, 0) for _ in range(3))
    alias = aliased.detach().requires_grad_()
    train(make([alone]), lambda: bowl(alone + alone), 1)
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = make([listed_twice, listed_twice])
    train(optimizer, lambda: bowl(listed_twice + listed_twice), 1)
    train(make([aliased, alias]), lambda: bowl(aliased + alias), 1)
    assert torch.equal(listed_twice, alone)
    assert torch.equal(aliased, alone)


@over({**ITERATIVE, **STOCHASTIC})
def test_complex_parameters_are_pairs_of_real_ones(make):
    z = torch.zeros(2, dtype=torch.complex128, requires_grad=True)
    real = variable(0, 0, 0, 0)
    train(make([z]), lambda: bowl(torch.view_as_real(z.conj().conj() * 1).flatten()), 2)
    train(make([real]), lambda: bowl(real), 2)
    torch.testing.assert_close(torch.view_as_real(z).flatten(), real)


@over({**DEFAULTS, **STOCHASTIC})
def test_sparse_gradients_are_as_dense_ones(make):
    results = []
    for sparse in (False, True):
        table = nn.Embedding.from_pretrained(
            torch.zeros(4, 2).double(), freeze=False, sparse=sparse
        )
        options = {"hvp": "finite_difference"} if make is torchqn.Newton else {}
        train(
            make(table.parameters(), **options),
            lambda t=table: bowl(t(torch.tensor([0, 2, 2])).flatten()),
            2,
        )
        results.append(table.weight)
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("narrow", [torch.float32, torch.float16, torch.bfloat16])
@over(DEFAULTS)
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_mixed_dtypes_are_kept(make, narrow):
    a, b = variable(0, 0), variable(0, 0, dtype=narrow)
    train(make([a, b]), lambda: bowl(torch.cat([a, b.double()])))
    assert b.dtype == narrow
    # Rounding b by half a unit disturbs the gradient, and the condition number of 10 magnifies it.
    assert flat([a, b]).tolist() == pytest.approx(
        [1] * 4, abs=max(1e-5, 5 * torch.finfo(narrow).eps)
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_master_copy_gathers_steps_that_half_precision_would_lose(dtype):
    x = torch.ones(2, dtype=dtype, requires_grad=True)
    optimizer = torchqn.GradientDescent([x], lr=2**-14, line_search_fn=None, max_iter=1)
    train(optimizer, lambda: x.float().sum(), 128)
    with torch.no_grad():
        x[1] = 0.5
    train(optimizer, lambda: x.float().sum(), 128)
    assert x.tolist() == [1 - 2**-6, 0.5 - 2**-7]


def test_a_write_is_seen_by_autograds_version_check():
    x = variable(1, 2)
    stale = x.square().sum()
    torchqn.LBFGS([x]).step(lambda: x.square().sum())
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (lambda base: [base[:1].expand(3)], "parameter 0 is an expanded view"),
        (lambda base: [base[:2], base[:3]], "parameters 0 and 1 are different views"),
        (lambda base: [base.to_sparse()], "parameter 0 must be a dense tensor"),
        (lambda base: [base, base.to("meta")], "parameter 0 is on cpu and parameter 1 is on meta"),
    ],
)
def test_parameters_that_cannot_work_are_named(params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchqn.LBFGS([tensor.requires_grad_() for tensor in params(torch.zeros(4))])


@over(ITERATIVE)
def test_weight_decay_may_differ_between_groups(make):
    a, b = variable(0), variable(0)
    optimizer = make([{"params": [a]}, {"params": [b], "weight_decay": 2}])
    train(optimizer, lambda: ((a - 1) ** 2 + (b - 1) ** 2).sum())
    assert (a.item(), b.item()) == pytest.approx((1, 0.5), abs=1e-6)


def test_lr_may_differ_between_groups_with_a_fixed_step():
    ours, theirs = Bowl(), Bowl()

    def groups(problem):
        return [
            {"params": problem.params[:1]},
            {"params": problem.params[1:], "lr": 0.02, "weight_decay": 0.3},
        ]

    train(torchqn.GradientDescent(groups(ours), 0.1, line_search_fn=None, max_iter=5), ours, 1)
    peer = torch.optim.SGD(groups(theirs), 0.1)
    for _ in range(5):
        peer.zero_grad()
        theirs().backward()
        peer.step()
    torch.testing.assert_close(flat(ours.params), flat(theirs.params), rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("name", "value"), [("lr", 0.5), ("history_size", 3), ("maximize", True), ("callback", print)]
)
def test_any_other_difference_between_groups_is_refused_by_name(name, value):
    a, b = variable(0), variable(0)
    with pytest.raises(ValueError, match=name):
        torchqn.LBFGS([{"params": [a]}, {"params": [b], name: value}])
    optimizer = torchqn.LBFGS([a])
    with pytest.raises(ValueError, match=name):
        optimizer.add_param_group({"params": [b], name: value})
    assert len(optimizer.param_groups) == 1


@over(ALL)
def test_parameters_may_be_added_frozen_and_converted_between_steps(make):
    problem = Bowl(dtype=torch.float32)
    optimizer = make(problem.params[:1])
    train(optimizer, problem, 1)
    optimizer.add_param_group({"params": problem.params[1:]})
    problem.params[0].requires_grad_(False)
    held = problem.params[0].clone()
    optimizer.zero_grad()
    problem.params[1].grad = None
    train(optimizer, problem, 1)
    assert torch.equal(problem.params[0], held)
    for param in problem.params:
        param.data = param.data.double()
        param.requires_grad_()
    train(optimizer, problem, steps_for(optimizer))
    assert problem.error() < 1e-5
