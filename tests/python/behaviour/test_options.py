import inspect
import math
import typing

import numpy as np
import pytest
import torch

import torchqn
from problems import CLASSES, Bowl, assert_same_state, flat, train, variable


def test_lbfgs_takes_torchs_arguments_in_torchs_order():
    ours, theirs = (
        list(inspect.signature(kind).parameters) for kind in (torchqn.LBFGS, torch.optim.LBFGS)
    )
    assert ours[:8] == theirs[:8]


@pytest.mark.parametrize("kind", CLASSES)
def test_the_python_signature_matches_the_table_in_cpp(kind):
    table = torchqn._C.default_options(kind.__name__)
    named = inspect.signature(kind).parameters
    own = {
        name: argument.default
        for name, argument in named.items()
        if name not in ("params", "options") and f"{name}: Ignored" not in kind.__doc__
    }
    assert own == {name: table[name] for name in own}
    (shared,) = typing.get_args(named["options"].annotation)
    attachments = {"callback", "progress", "grad_scaler", "process_group", "reduce_gradients"}
    assert {*own, *shared.__annotations__} - attachments == set(table)
    assert all(f"    {name}: " in kind.__doc__ for name in own)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (torchqn.LBFGS, "lr", -1.0),
        (torchqn.LBFGS, "lr", math.nan),
        (torchqn.LBFGS, "lr", math.inf),
        (torchqn.LBFGS, "lr", "fast"),
        (torchqn.LBFGS, "max_iter", 0),
        (torchqn.LBFGS, "max_iter", 2.5),
        (torchqn.LBFGS, "max_iter", True),
        (torchqn.LBFGS, "max_iter", 10**30),
        (torchqn.LBFGS, "max_eval", -3),
        (torchqn.LBFGS, "tolerance_grad", -1),
        (torchqn.LBFGS, "history_size", 10**12),
        (torchqn.LBFGS, "history_size", None),
        (torchqn.LBFGS, "line_search_fn", "strong-wolfe"),
        (torchqn.LBFGS, "line_search_fn", ""),
        (torchqn.LBFGS, "c1", 1.5),
        (torchqn.LBFGS, "c2", 1e-05),
        (torchqn.LBFGS, "max_step", 0),
        (torchqn.LBFGS, "pairs", "gradient_difference"),
        (torchqn.LBFGS, "maximize", "yes"),
        (torchqn.LBFGS, "history_dtype", "int8"),
        (torchqn.LBFGS, "callback", 3),
        (torchqn.LBFGS, "grad_scaler", 65536),
        (torchqn.LBFGS, "process_group", "world"),
        (torchqn.MLBFGS, "beta", 1.0),
        (torchqn.StochasticMLBFGS, "update_period", 0),
        (torchqn.SampledLSR1, "history_size", 10**6),
        (torchqn.SampledLBFGS, "radius", 0.0),
        (torchqn.BFGS, "update", "sr1"),
        (torchqn.NonlinearCG, "restart", "often"),
        (torchqn.SR1, "trust_radius", -1),
    ],
)
def test_a_bad_option_is_named_with_its_value(kind, name, value):
    with pytest.raises((TypeError, ValueError)) as caught:
        kind([variable(0)], **{name: value})
    assert name in str(caught.value)
    assert str(value) in str(caught.value)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (torchqn.LBFGS, "histroy_size", 5),
        (torchqn.BFGS, "bounds", (0, 1)),
        (torchqn.LSR1, "line_search_fn", "armijo"),
        (torchqn.StochasticMLBFGS, "grad_scaler", torch.amp.GradScaler("cpu")),
    ],
)
def test_an_option_that_does_not_apply_is_refused(kind, name, value):
    with pytest.raises(TypeError, match=f"{kind.__name__} does not support the option '{name}'"):
        kind([variable(0)], **{name: value})


def test_a_bad_option_set_later_changes_nothing():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params, max_iter=4)
    optimizer.step(problem)
    state, values = optimizer.state_dict(), flat(problem.params)
    optimizer.param_groups[0].update(history_size=1, c1=0.5, c2=0.1)
    with pytest.raises(ValueError, match="c1 must be below c2"):
        optimizer.step(problem)
    optimizer.param_groups[0].update(history_size=100, c1=None, c2=None)
    assert_same_state(optimizer.state_dict(), state)
    assert torch.equal(flat(problem.params), values)


def test_options_are_read_at_each_step():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params, lr=0, max_iter=4)
    assert train(optimizer, problem, 1).iterations == 0
    optimizer.param_groups[0]["lr"] = 1
    assert train(optimizer, problem, 1).iterations == 4
    newest = optimizer.state_dict()["state"][0]["s"][2:4]
    optimizer.param_groups[0].update(
        history_size=2, damping=True, line_search_fn="armijo", bounds=(0, 2)
    )
    assert torch.equal(optimizer.state_dict()["state"][0]["s"], newest)
    assert train(optimizer, problem).converged


def test_tensors_numpy_scalars_and_whole_floats_are_numbers():
    options = {
        "lr": torch.tensor(0.5),
        "max_iter": 1e3,
        "tolerance_change": np.finfo(float).eps,
        "history_size": np.int64(5),
    }
    (saved,) = torchqn.LBFGS([variable(0)], **options).state_dict()["param_groups"]
    assert [(saved[name], type(saved[name])) for name in options] == [
        (0.5, float),
        (1000, int),
        (2**-52, float),
        (5, int),
    ]
