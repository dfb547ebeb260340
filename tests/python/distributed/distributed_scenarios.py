"""What each rank runs for test_distributed.py. Every scenario asserts for itself."""

import copy
import json
import os
import sys
import traceback
import warnings
from datetime import timedelta
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor

import torchqn
from distributed_checkpoints import a_flattened_state_resumes, resumes, saves
from distributed_faults import (
    a_failure_on_all_ranks_leaves_them_in_step,
    a_fault_on_one_rank_ends_the_same_everywhere,
    an_optimizer_does_not_keep_a_destroyed_group_alive,
    an_overflow_on_one_rank_skips_the_step_on_all,
    ddp_survives_a_failure_before_backward_on_one_rank,
    fsdp_goes_on_exactly_after_a_failure_in_a_layer,
    fsdp_recovers_from_a_failure_in_the_first_minibatch,
    fsdp_that_cannot_be_reset_is_refused,
    ranks_that_wait_in_the_wrappers_collective_are_released,
    the_others_raise_when_a_rank_is_killed,
)
from distributed_job import COMPACT, DENSE, Job, assert_same_on_all_ranks
from distributed_squares import (
    a_fault_at_any_trial_on_one_rank_is_an_error_on_all,
    a_likelihood_within_bounds_is_that_of_all_the_data,
    a_loss_that_one_rank_refuses_and_sharding_are_errors_on_all,
    a_sparse_problem_takes_another_solver,
    masks_and_a_robust_loss_count_over_all_ranks,
    the_covariance_is_that_of_all_the_data,
    the_low_rank_solver_trains_as_on_one_process,
    the_tuned_decay_is_that_of_all_the_data,
    unequal_shares_solve_the_joint_problem,
)
from problems import FOR_SQUARES, flat, train, with_backward


def follows_one_process(make, wrapping, _):
    alone, job = Job(None), Job(wrapping)
    optimizers = alone.optimizer(make), job.optimizer(make)
    for _ in range(10):
        torch.testing.assert_close(
            optimizers[1].step(job), optimizers[0].step(alone), rtol=0, atol=1e-8
        )
        torch.testing.assert_close(job.values(), alone.values(), rtol=0, atol=1e-8)
    assert_same_on_all_ranks((job.values().tolist(), optimizers[1].report))


def a_validation_between_evaluations_changes_nothing(wrapping, place, _):
    def run(validates):
        job = Job(wrapping)
        validate = torch.no_grad()(lambda *_: job() if validates else None)

        def closure():
            loss = with_backward(job)()
            validate()
            return loss

        optimizer = job.optimizer(torchqn.LBFGS, callback=validate if place == "callback" else None)
        optimizer.param_groups[0]["max_iter"] = 15
        optimizer.step(closure if place == "closure" else job)
        return job.values(), job().detach()

    torch.testing.assert_close(run(validates=True), run(validates=False), rtol=0, atol=0)


def a_replicated_dtensor_has_hessian_products(_):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    x = nn.Parameter(distribute_tensor(torch.zeros(5, dtype=torch.float64), mesh, [Replicate()]))

    def loss():
        return (x - 1).square().sum().to_local()

    with pytest.raises(ValueError, match="DTensors, have no double backward"):
        torchqn.Newton([x], hvp="autograd").step(loss)
    assert train(torchqn.SampledLSR1([x], pairs="hvp"), loss, 1).converged
    torch.testing.assert_close(x.to_local(), torch.ones_like(x.to_local()))


def ranks_that_differ_are_told_how(_):
    job, is_first = Job("plain"), dist.get_rank() == 0
    with pytest.raises(ValueError, match="differ in history_size"):
        job.optimizer(torchqn.LBFGS, history_size=5 + is_first).step(job)
    with pytest.raises(ValueError, match="differ in the class"):
        job.optimizer(torchqn.LBFGS if is_first else torchqn.LSR1).step(job)
    other = Job("plain", depth=1 + is_first)
    with pytest.raises(ValueError, match="differ in the shapes"):
        other.optimizer(torchqn.LBFGS).step(other)
    job.model[0].bias.data += dist.get_rank()
    with pytest.warns(UserWarning, match="take those of rank 0"):
        job.optimizer(torchqn.LBFGS).step(job)
    assert_same_on_all_ranks(job.values().tolist())


def what_cannot_work_is_named(_):
    with pytest.raises(ValueError, match="dense model does not support sharded"):
        Job("fsdp").optimizer(torchqn.BFGS)
    job = Job("ddp")
    with pytest.raises(ValueError, match=r"hvp='autograd' cannot be used: DDP"):
        job.optimizer(COMPACT["adaptive"], hvp="autograd").step(job)
    alone = Job(None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(torchqn.LBFGS(alone.model.parameters()), alone, 2)
    assert ["no process_group" in str(warning.message) for warning in caught] == [True]


def the_model_can_be_asked_and_copied(wrapping, _):
    results = []
    for job in (Job(None), Job(wrapping)):
        optimizer = job.optimizer(torchqn.LBFGS)
        train(optimizer, job, 4)
        optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        products = optimizer.inverse_hessian_product(list(job.model.parameters()))
        results.append(
            (
                optimizer.spectrum(),
                flat(own.full_tensor() if isinstance(own, DTensor) else own for own in products),
            )
        )
    torch.testing.assert_close(*results)


def a_stalled_run_is_examined_alike_on_all_ranks(wrapping, _):
    job = Job(wrapping)
    optimizer = job.optimizer(torchqn.LBFGS, weight_decay=0.1, tolerance_grad=0)
    optimizer.param_groups[0]["max_iter"] = 500
    assert train(optimizer, job, 1).status == "change_tolerance"
    assert_same_on_all_ranks((job.values().tolist(), optimizer.report))


def thousands_of_variables_meet_their_own_bounds(is_sharded, _):
    torch.manual_seed(0)
    weights = torch.logspace(-1, 1, 3001, dtype=torch.float64)
    centre, upper = 3 * torch.randn_like(weights), torch.rand_like(weights)
    # Many of these reach their bounds at the same moment.
    centre[::2], upper[::2], weights[::2] = 2, 0.5, 1
    alone, x = torch.zeros_like(weights, requires_grad=True), torch.zeros_like(weights)
    if is_sharded:
        x = distribute_tensor(x, init_device_mesh("cpu", (dist.get_world_size(),)), [Shard(0)])
    x.requires_grad_()
    options = {"bounds": (-1, upper), "max_iter": 8}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no process_group")
        train(torchqn.LBFGS([alone], **options), lambda: weights @ (alone - centre).square(), 1)
    optimizer = torchqn.LBFGS([x], process_group=dist.group.WORLD, **options)
    whole = x.full_tensor if is_sharded else lambda: x
    train(optimizer, lambda: weights @ (whole() - centre).square(), 1)
    torch.testing.assert_close(whole(), alone, rtol=0, atol=1e-9)


def fewer_values_than_ranks(_):
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert train(
        torchqn.Newton([x], process_group=dist.group.WORLD), lambda: (x - dist.get_rank()) ** 2, 1
    ).converged
    assert x.item() == pytest.approx((dist.get_world_size() - 1) / 2)


def collectives_do_not_grow_with_history_or_tensors(_):
    counts = set()
    for kind, history, depth in (
        (torchqn.LBFGS, 2, 1),
        (torchqn.LBFGS, 12, 1),
        (torchqn.LBFGS, 12, 6),
        (torchqn.SSBroyden, 9, 1),
        (torchqn.SSBroyden, 40, 6),
    ):
        job = Job("plain", depth)
        optimizer = job.optimizer(kind, history_size=history, line_search_fn=None, lr=0.1)
        train(optimizer, job, 12)
        totals = []
        for optimizer.param_groups[0]["max_iter"] in (1, 2):
            with torch.autograd.profiler.profile() as profile:
                optimizer.step(job)
            totals.append(sum(event.name.startswith("c10d::") for event in profile.function_events))
        counts.add(totals[1] - totals[0])
    assert counts == {5}


def scenarios(ranks):
    """By name, in the order in which they run. Jobs of 1 and 3 ranks resume what 2 have saved."""
    found = {}
    saved = [
        (name, wrapping)
        for name in (
            "LBFGS",
            "SSBroyden-limited",
            "SampledLBFGS",
            "krylov",
            "bounded",
            "stochastic",
        )
        for wrapping in ("ddp", "fsdp")
    ]
    for name, wrapping in saved if ranks <= 3 else ():
        if ranks == 2:
            found[f"saves-{name}-{wrapping}"] = partial(saves, name, wrapping)
        resumed_with = None if ranks == 1 else wrapping
        found[f"resumes-{name}-{wrapping}"] = partial(
            resumes, name, wrapping, resumed_with, 0 if ranks == 2 else 1e-9
        )
    if ranks == 4:
        return {
            f"{name}-hsdp": partial(follows_one_process, COMPACT[name], "hsdp")
            for name in ("LBFGS", "SSBroyden-limited", "SampledLSR1", "bounded")
        }
    if ranks == 1:
        return found
    for wrapping in ("plain", "ddp", "fsdp"):
        for name, make in {**COMPACT, **(DENSE if wrapping != "fsdp" else {})}.items():
            found[f"{name}-{wrapping}"] = partial(follows_one_process, make, wrapping)
        found[f"faults-{wrapping}"] = partial(
            a_fault_on_one_rank_ends_the_same_everywhere, wrapping
        )
        found[f"examined-{wrapping}"] = partial(
            a_stalled_run_is_examined_alike_on_all_ranks, wrapping
        )
        found[f"queries-{wrapping}"] = partial(the_model_can_be_asked_and_copied, wrapping)
    found["SampledLBFGS-mixed"] = partial(follows_one_process, COMPACT["SampledLBFGS"], "mixed")
    for wrapping in ("ddp", "fsdp") if ranks == 2 else ():
        for place in ("callback", "closure"):
            found[f"validation-{place}-{wrapping}"] = partial(
                a_validation_between_evaluations_changes_nothing, wrapping, place
            )
        for name in ("LBFGS", "SSBroyden-limited"):
            found[f"flattened-{name}-{wrapping}"] = partial(
                a_flattened_state_resumes, name, wrapping
            )
        place = "before forward" if wrapping == "ddp" else "before backward"
        found[f"all-fail-{wrapping}"] = partial(
            a_failure_on_all_ranks_leaves_them_in_step, wrapping, place
        )
        found[f"released-{wrapping}"] = partial(
            ranks_that_wait_in_the_wrappers_collective_are_released, wrapping, place
        )
    for direction in ("forward", "backward") if ranks == 2 else ():
        found[f"fsdp-fails-in-{direction}"] = partial(
            fsdp_goes_on_exactly_after_a_failure_in_a_layer, direction
        )
    for is_sharded in (False, True):
        found[f"bounds-{is_sharded=}"] = partial(
            thousands_of_variables_meet_their_own_bounds, is_sharded
        )
    for wrapping, depth in (("plain", 1), ("plain", 3), ("ddp", 1), ("ddp", 3)):
        for name, kind in FOR_SQUARES.items():
            found[f"{name}-{wrapping}-{depth}"] = partial(
                unequal_shares_solve_the_joint_problem, kind, wrapping, depth
            )
    for wrapping, limit in (("plain", 2**32), ("ddp", 2**32), ("plain", 1)):
        found[f"low-rank-{wrapping}-{limit}"] = partial(
            the_low_rank_solver_trains_as_on_one_process, wrapping, limit
        )
    for solver in ("dense", "low_rank"):
        found[f"tuned-{solver}"] = partial(the_tuned_decay_is_that_of_all_the_data, solver)
    for wrapping in ("plain", "ddp") if ranks == 2 else ():
        found[f"trials-{wrapping}"] = partial(
            a_fault_at_any_trial_on_one_rank_is_an_error_on_all, wrapping
        )
    others = (
        a_sparse_problem_takes_another_solver,
        masks_and_a_robust_loss_count_over_all_ranks,
        an_optimizer_does_not_keep_a_destroyed_group_alive,
        the_covariance_is_that_of_all_the_data,
        a_likelihood_within_bounds_is_that_of_all_the_data,
        a_loss_that_one_rank_refuses_and_sharding_are_errors_on_all,
        a_replicated_dtensor_has_hessian_products,
        ddp_survives_a_failure_before_backward_on_one_rank,
        fsdp_recovers_from_a_failure_in_the_first_minibatch,
        fsdp_that_cannot_be_reset_is_refused,
        an_overflow_on_one_rank_skips_the_step_on_all,
        ranks_that_differ_are_told_how,
        what_cannot_work_is_named,
        fewer_values_than_ranks,
        collectives_do_not_grow_with_history_or_tensors,
        the_others_raise_when_a_rank_is_killed,
    )
    return found | {scenario.__name__: scenario for scenario in others}


def scenarios_on_a_gpu():
    """Two ranks share it through Gloo. FSDP2 is left out, since it wants NCCL there."""
    names = *COMPACT, *DENSE, *FOR_SQUARES, "low-rank", "faults", "examined", "queries"
    wanted = tuple(f"{name}-{wrapping}" for name in names for wrapping in ("plain", "ddp"))
    return {name: own for name, own in scenarios(2).items() if name.startswith(wanted)}


def run_rank(rank, ranks, folder, device="cpu"):
    Job.device = device
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    store = f"file://{folder}/store-{ranks}"
    dist.init_process_group("gloo", store, timedelta(seconds=60), ranks, rank)
    outcomes = {}
    for name, scenario in (scenarios(ranks) if device == "cpu" else scenarios_on_a_gpu()).items():
        try:
            scenario(folder)
            outcomes[name] = "passed"
        except BaseException:
            outcomes[name] = traceback.format_exc()
        (folder / f"outcomes-{ranks}-{rank}.json").write_text(json.dumps(outcomes))
    # A group that has lost a rank cannot be shut down in order.
    os._exit(0)
