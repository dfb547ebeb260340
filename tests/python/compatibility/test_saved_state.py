import copy
import io
import math
import os
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch

import torchqn
from problems import (
    ALL,
    Bowl,
    assert_same_state,
    assert_state_kept,
    flat,
    one_at_a_time,
    over,
    train,
)

SAVED = Path(__file__).parents[2] / "saved"


def under_way(make, iterations=5, **problem_options):
    problem = Bowl(**problem_options)
    optimizer = one_at_a_time(make, problem.params)
    train(optimizer, problem, iterations)
    return problem, optimizer


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@over(ALL)
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_a_saved_copied_or_pickled_run_goes_on_bit_for_bit(make, dtype):
    problem, optimizer = under_way(make, dtype=dtype)
    loaded_problem = copy.deepcopy(problem)
    loaded = type(optimizer)(loaded_problem.params)
    loaded.load_state_dict(through_a_file(optimizer.state_dict()))
    twins = [
        (loaded_problem, loaded),
        copy.deepcopy((problem, optimizer)),
        pickle.loads(pickle.dumps((problem, optimizer))),
    ]
    train(optimizer, problem, 5)
    for twin_problem, twin in twins:
        train(twin, twin_problem, 5)
        assert torch.equal(flat(twin_problem.params), flat(problem.params))
        assert_same_state(twin.state_dict(), optimizer.state_dict())


@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("format_[1234]/*.pt")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_state_of_a_released_format_loads_whole(path):
    assert_loads_whole(ALL[path.stem], path, assert_state_kept)


@over(ALL)
def test_state_of_the_present_format_loads_whole(make, request):
    # Written by this test, run with TORCHQN_WRITE_SAVED_STATES set. The files of a released format
    # must never be written again.
    path = SAVED / "format_5" / f"{request.node.callspec.id}.pt"
    if "TORCHQN_WRITE_SAVED_STATES" in os.environ and not path.exists():
        problem, optimizer = under_way(partial(make, **shortened(make)), 3)
        saved = {"params": copy.deepcopy(problem.params), "optimizer": optimizer.state_dict()}
        train(optimizer, problem, 1)
        torch.save({**saved, "next": flat(problem.params)}, path)
    assert_loads_whole(make, path, assert_same_state)


def shortened(make):
    """A history is saved with all its slots, so a short one keeps the file small."""
    return (
        {"history_size": 4} if (make(Bowl().params).defaults.get("history_size") or 0) > 4 else {}
    )


def assert_loads_whole(make, path, compare):
    saved = torch.load(path, weights_only=True)
    problem = Bowl()
    problem.params = saved["params"]
    optimizer = make(problem.params)
    optimizer.load_state_dict(saved["optimizer"])
    compare(optimizer.state_dict(), saved["optimizer"])
    train(optimizer, problem, 1)
    # Finite differences magnify the rounding of another CPU.
    torch.testing.assert_close(flat(problem.params), saved["next"], rtol=1e-8, atol=0)


def test_the_history_is_saved_oldest_first_in_each_parameters_shape():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params, history_size=3, max_iter=1)
    points = []
    for _ in range(6):
        optimizer.step(problem)
        points.append(problem.params[0].detach().clone())
    assert torch.equal(
        optimizer.state_dict()["state"][0]["s"], torch.stack(points).diff(dim=0)[-3:]
    )


@over(ALL)
def test_a_new_optimizer_has_the_keys_and_shapes_of_a_trained_one(make):
    def outline(optimizer):
        state = optimizer.state_dict()["state"]
        return {
            (index, name): getattr(value, "shape", type(value))
            for index in state
            for name, value in state[index].items()
        }

    assert outline(make(Bowl().params)) == outline(under_way(make)[1])


@over(ALL)
def test_saved_state_shares_no_memory_with_either_optimizer(make):
    problem, optimizer = under_way(make)
    saved = optimizer.state_dict()
    kept = copy.deepcopy(saved)
    train(optimizer, problem, 2)
    optimizer.load_state_dict(saved)
    train(optimizer, problem, 2)
    assert_same_state(saved, kept)


def spoilt(value):
    if isinstance(value, torch.Tensor):
        huge = value.new_zeros(()).expand(10**12, *value.shape[1:])
        return [
            value[1:],
            value.flatten()[None],
            value.half(),
            value * math.nan,
            huge,
            value.to_sparse(),
            1.0,
        ]
    if isinstance(value, bool):
        return [None, 2]
    if isinstance(value, int):
        return [-1, 2**63 - 1, 10**30, 1.5, torch.ones(1)]
    return [math.nan, math.inf, "1"] if isinstance(value, float) else ["other", 1]


@over(
    {
        name: ALL[name]
        for name in (
            "MLBFGS",
            "NAQ",
            "SR1",
            "SampledLSR1",
            "SSBroyden-limited",
            "NonlinearCG",
            "stochastic",
        )
    }
)
def test_each_spoilt_or_missing_field_is_refused_by_name_and_changes_nothing(make):
    good = under_way(make)[1].state_dict()
    _, optimizer = under_way(make, 2)
    before = optimizer.state_dict()
    for index, fields in good["state"].items():
        for name, value in fields.items():
            others = {key: own for key, own in fields.items() if key != name}
            for bad in [others, *({**others, name: version} for version in spoilt(value))]:
                with pytest.raises(ValueError, match=f"cannot load.*{name.removesuffix('_is')}"):
                    optimizer.load_state_dict({**good, "state": {**good["state"], index: bad}})
    assert_same_state(optimizer.state_dict(), before)


def edited(state_dict, path, value):
    result = copy.deepcopy(state_dict)
    target = result
    for key in path[:-1]:
        target = target[key]
    target[path[-1]] = value
    return result


def adam_state():
    problem = Bowl()
    adam = torch.optim.Adam(problem.params)
    problem().backward()
    adam.step()
    return adam.state_dict()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda _: adam_state(), "not the state of a torchqn optimizer"),
        (lambda _: under_way(torchqn.BFGS)[1].state_dict(), "saved by the optimizer 'BFGS'"),
        (
            lambda _: under_way(torchqn.LBFGS, shapes=[(4,), (2,)])[1].state_dict(),
            r"shape \[2, 2\], but was saved with shape '\[4\]'",
        ),
        (
            lambda _: under_way(torchqn.LBFGS, shapes=[(6,)])[1].state_dict(),
            "must list 2 parameters",
        ),
        (
            lambda _: under_way(torchqn.LBFGS, dtype=torch.float32)[1].state_dict(),
            "must be a dense Double tensor",
        ),
        (lambda _: [], "must be a dict"),
        (lambda good: {"state": good["state"]}, "'param_groups'"),
        (
            lambda good: {**good, "param_groups": [{"params": [0, 1]}]},
            "option 'lr' of group 0 is missing",
        ),
        (lambda good: edited(good, ["state", 1], {}), "parameter 1 is trainable, but has no saved"),
        (lambda good: edited(good, ["state", 0, "format_version"], 6), "versions 1 to 5"),
        (lambda good: edited(good, ["state", 0, "gram", (0, 1)], 5), "not symmetric"),
        (
            lambda good: edited(good, ["state", 0, "gram"], -good["state"][0]["gram"]),
            "negative squared norm",
        ),
        (lambda good: edited(good, ["state", 0, "pairs"], 50), "no positive curvature"),
        (
            lambda good: edited(good, ["param_groups", 0, "history_size"], -1),
            "history_size must be",
        ),
    ],
)
def test_foreign_or_inconsistent_state_is_refused_and_changes_nothing(other, message):
    _, optimizer = under_way(torchqn.LBFGS)
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(other(before))
    assert_same_state(optimizer.state_dict(), before)


def test_a_callback_can_save_a_checkpoint_in_the_middle_of_a_step():
    problem = Bowl()
    saves = []
    optimizer = torchqn.NAQ(problem.params, max_iter=6)
    optimizer.callback = lambda _: saves.append(copy.deepcopy((problem, optimizer)))
    optimizer.step(problem)
    twin_problem, twin = saves[2]
    twin.callback = None
    twin.param_groups[0]["max_iter"] = 3
    twin.step(twin_problem)
    assert torch.equal(flat(twin_problem.params), flat(problem.params))


@over({name: ALL[name] for name in ("LBFGS-short", "BFGS", "SSBroyden-limited")})
def test_matrices_from_a_device_without_float64_load(make):
    problem, optimizer = under_way(make, dtype=torch.float32)
    saved = optimizer.state_dict()
    for name in saved["state"][0].keys() & {"gram", "matrix"}:
        saved["state"][0][name] = saved["state"][0][name].float()
    twin_problem = copy.deepcopy(problem)
    twin = make(twin_problem.params)
    twin.load_state_dict(saved)
    train(optimizer, problem, 1)
    train(twin, twin_problem, 1)
    torch.testing.assert_close(flat(twin_problem.params), flat(problem.params), rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_format_1_loads_through_a_partial_distributed_checkpoint(tmp_path):
    import torch.distributed.checkpoint as dcp

    def by_name(own):
        """As get_state_dict gives it. A checkpoint has no numbers for keys."""
        groups = [
            {**group, "params": list(map(str, group["params"]))} for group in own["param_groups"]
        ]
        return {
            "state": {str(key): own["state"][key] for key in own["state"]},
            "param_groups": groups,
        }

    saved = torch.load(SAVED / "format_1" / "SampledLBFGS.pt", weights_only=True)
    dcp.save(by_name(saved["optimizer"]), checkpoint_id=tmp_path, no_dist=True)
    optimizer = torchqn.SampledLBFGS(saved["params"])
    state = by_name(optimizer.state_dict())
    planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
    dcp.load(state, checkpoint_id=tmp_path, planner=planner, no_dist=True)
    optimizer.load_state_dict(state)
    assert_state_kept(optimizer.state_dict(), saved["optimizer"])
    assert optimizer.report.total_iterations == 3


def test_state_dict_hooks_run():
    _, optimizer = under_way(torchqn.LBFGS)
    calls = []
    optimizer.register_state_dict_pre_hook(lambda _: calls.append("saving"))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda _: calls.append("loaded"))
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == ["saving", "loaded"]
