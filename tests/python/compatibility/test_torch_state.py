"""A running job switches from torch.optim.LBFGS."""

import copy
import math

import pytest
import torch
from torch.testing import assert_close

import torchqn
from problems import Bowl, assert_same_state, flat, train


def torch_run(**options):
    problem = Bowl(shapes=[(3,), (2, 2), (2,)])
    problem.params[0].requires_grad_(False)
    optimizer = torch.optim.LBFGS(problem.params, max_iter=6, history_size=3, **options)

    def closure():
        optimizer.zero_grad()
        loss = problem()
        loss.backward()
        return loss

    optimizer.step(closure)
    return problem, optimizer


@pytest.mark.parametrize("own", [{}, {"bounds": (-9, 9)}, {"history_dtype": torch.float32}])
def test_its_options_counts_and_pairs_are_loaded(own):
    problem, theirs = torch_run(lr=0.5, tolerance_change=-1)
    ours = torchqn.LBFGS(problem.params, **own)
    ours.load_state_dict(theirs.state_dict())
    group, state = ours.param_groups[0], theirs.state[problem.params[0]]
    assert (group["lr"], group["history_size"], group["line_search_fn"]) == (0.5, 3, None)
    assert group["bounds"] == own.get("bounds")
    assert ours.report.total_evaluations == state["func_evals"]
    assert ours.state[problem.params[0]]["n_iter"] == state["n_iter"]

    identity = torch.eye(6, dtype=torch.float64)
    matrix = state["H_diag"] * identity
    for s, y in zip(state["old_stps"], state["old_dirs"], strict=True):
        s, y = s[3:], y[3:]
        left = identity - s.outer(y) / (s @ y)
        matrix = left @ matrix @ left.T + s.outer(s) / (s @ y)
    assert_close(ours.inverse_hessian_product(identity[0]), matrix[0], rtol=0, atol=1e-6)

    reference = copy.deepcopy(problem)
    train(torchqn.LBFGS(reference.params), reference)
    train(ours, problem)
    assert_close(flat(problem.params), flat(reference.params), rtol=0, atol=1e-5)


def test_the_state_of_a_new_one_loads_and_that_of_another_model_does_not():
    problem, theirs = torch_run()
    ours = torchqn.LBFGS(problem.params)
    ours.load_state_dict(torch.optim.LBFGS(problem.params, max_iter=7).state_dict())
    assert ours.param_groups[0]["max_iter"] == 7
    before, broken = ours.state_dict(), copy.deepcopy(theirs.state_dict())
    broken["state"][0]["old_dirs"][0] = torch.ones(5)
    with pytest.raises(ValueError, match="vectors of 9 values"):
        ours.load_state_dict(broken)
    assert_same_state(ours.state_dict(), before)


def test_a_group_of_torchs_gets_our_defaults():
    problem = Bowl()
    ours = torchqn.LBFGS(problem.params, weight_decay=0.5)
    ours.param_groups = torch.optim.LBFGS(problem.params, tolerance_grad=math.inf).param_groups
    report = train(ours, problem, 1)
    assert (report.status, report.iterations) == ("gradient_tolerance", 0)
    assert ours.param_groups[0]["weight_decay"] == 0.5
