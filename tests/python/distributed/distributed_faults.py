"""Scenarios in which a rank raises, overflows or dies."""

import math
import os
import time
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchqn
from distributed_job import COMPACT, Job, assert_same_on_all_ranks
from problems import train, with_backward


def a_fault_on_one_rank_ends_the_same_everywhere(wrapping, _):
    job = Job(wrapping)
    optimizer, start, is_last = (
        job.optimizer(torchqn.LBFGS),
        job.values(),
        dist.get_rank() == dist.get_world_size() - 1,
    )

    def faulty(fault):
        calls = []

        def closure():
            loss = with_backward(job)()
            calls.append(None)
            return fault(loss) if is_last and len(calls) > 1 else loss

        return closure

    with pytest.raises(
        ZeroDivisionError if is_last else RuntimeError,
        match=r"division|closure raised an exception on rank",
    ):
        optimizer.step(faulty(lambda _: 1 / 0))
    assert torch.equal(job.values(), start)
    with pytest.warns(UserWarning, match="non_finite"):
        optimizer.step(faulty(lambda loss: loss * math.nan))
    assert torch.equal(job.values(), start)
    optimizer.param_groups[0]["max_iter"] = 9
    optimizer.callback = (lambda report: report.iterations == 2) if is_last else None
    report = train(optimizer, job, 1)
    assert (report.status, report.iterations) == ("stopped", 2)


def fails_at(job, call, place, is_here):
    calls = []

    def closure():
        calls.append(None)
        is_due = is_here and len(calls) == call
        if place == "before forward" and is_due:
            raise ZeroDivisionError
        loss = job()
        if is_due:
            raise ZeroDivisionError
        return loss

    return closure


def ddp_survives_a_failure_before_backward_on_one_rank(_):
    for call in (1, 2, 3):
        job, is_last = Job("ddp"), dist.get_rank() == dist.get_world_size() - 1
        optimizer = job.optimizer(torchqn.LBFGS)
        optimizer.param_groups[0]["max_iter"] = 5
        with pytest.raises(ZeroDivisionError if is_last else RuntimeError):
            optimizer.step(fails_at(job, call, "before backward", is_last))
        assert train(optimizer, job, 1).iterations == 5
        assert_same_on_all_ranks(job.values().tolist())


def a_failure_on_all_ranks_leaves_them_in_step(wrapping, place, _):
    job = Job(wrapping)
    optimizer, start = job.optimizer(torchqn.LBFGS), job.values()
    with pytest.raises(ZeroDivisionError):
        optimizer.step(fails_at(job, 2, place, is_here=True))
    assert torch.equal(job.values(), start)
    assert train(optimizer, job, 3).iterations == 1


def fsdp_goes_on_exactly_after_a_failure_in_a_layer(direction, _):
    def fail(*_):
        raise ZeroDivisionError

    def fail_in_backward(_module, _inputs, output):
        output.register_hook(fail)

    def run(is_interrupted):
        job = Job("fsdp", depth=2)
        optimizer = job.optimizer(torchqn.LBFGS)
        train(optimizer, job, 2)
        if is_interrupted:
            # The later layers have their gradients by then, and the first has none.
            hook = fail if direction == "forward" else fail_in_backward
            with job.model[1].register_forward_hook(hook), pytest.raises(ZeroDivisionError):
                optimizer.step(job)
        assert train(optimizer, job, 3).total_iterations == 5
        return job.values()

    assert torch.equal(run(is_interrupted=True), run(is_interrupted=False))


def fsdp_recovers_from_a_failure_in_the_first_minibatch(_):
    def fail_in_backward(_module, _inputs, output):
        output.register_hook(lambda _: 1 / 0)

    def run(is_interrupted):
        job = Job("fsdp", depth=2)
        optimizer = job.optimizer(COMPACT["stochastic"])
        if is_interrupted:
            hook = job.model[1].register_forward_hook(fail_in_backward)
            with hook, pytest.raises(ZeroDivisionError):
                optimizer.step(job)
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.step(job)
        return job.values()

    assert torch.equal(run(is_interrupted=True), run(is_interrupted=False))


def fsdp_that_cannot_be_reset_is_refused(_):
    job = Job("fsdp")
    optimizer = job.optimizer(torchqn.LBFGS)
    with (
        mock.patch("torchqn._core.fsdp._groups_of", side_effect=AttributeError("renamed")),
        pytest.raises(ZeroDivisionError),
    ):
        optimizer.step(fails_at(job, 2, "before backward", is_here=True))
    with pytest.raises(RuntimeError, match=r"could not be reset.*renamed"):
        optimizer.step(job)


def ranks_that_wait_in_the_wrappers_collective_are_released(wrapping, place, _):
    job, is_first = Job(wrapping, group=dist.new_group()), dist.get_rank() == 0
    optimizer, began = job.optimizer(torchqn.LBFGS), time.monotonic()
    with pytest.raises(ZeroDivisionError if is_first else RuntimeError):
        optimizer.step(fails_at(job, 2, place, is_first))
    # Long before the group's timeout, and while the rank that failed is still there.
    assert time.monotonic() - began < 40
    dist.barrier()


def an_overflow_on_one_rank_skips_the_step_on_all(_):
    def run(scaler):
        job = Job("plain")
        optimizer = job.optimizer(COMPACT["stochastic"])
        for step in range(8):
            optimizer.zero_grad()
            if step != 3 or scaler.is_enabled():
                overflows = step == 3 and dist.get_rank() == 0
                scaler.scale(job() * (math.inf if overflows else 1)).backward()
                if step == 5:
                    scaler.unscale_(optimizer)
                scaler.step(optimizer)
                scaler.update()
        return job.values()

    torch.testing.assert_close(
        *(run(torch.amp.GradScaler("cpu", enabled=on)) for on in (True, False))
    )


def an_optimizer_does_not_keep_a_destroyed_group_alive(_):
    def threads():
        return len(list(Path("/proc/self/task").glob("*")))

    before, job = threads(), Job("plain", group=dist.new_group())
    optimizer = job.optimizer(torchqn.LBFGS)
    optimizer.step(job)
    dist.barrier()
    dist.destroy_process_group(job.options.pop("process_group"))
    assert threads() <= before
    assert optimizer.report.iterations == 1
    with pytest.raises(RuntimeError, match="has been destroyed"):
        optimizer.step(job)


def the_others_raise_when_a_rank_is_killed(_):
    job = Job("plain")
    group = job.options["process_group"] = dist.new_group(timeout=timedelta(seconds=10))
    optimizer, start, calls = job.optimizer(torchqn.LBFGS), job.values(), []

    def closure():
        calls.append(None)
        if len(calls) == 2 and group.rank() == 1:
            os.kill(os.getpid(), 9)
        return job()

    began = time.monotonic()
    with pytest.raises(RuntimeError):
        optimizer.step(closure)
    assert time.monotonic() - began < 15
    assert torch.equal(job.values(), start)
