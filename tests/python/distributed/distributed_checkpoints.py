"""Scenarios in which the ranks save and resume through torch.distributed.checkpoint."""

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)

from distributed_job import COMPACT, Job
from problems import train


def checkpoint(job, optimizer):
    return dict(zip(("model", "optimizer"), get_state_dict(job.model, optimizer), strict=True))


def saves(name, wrapping, folder):
    job = Job(wrapping)
    optimizer = job.optimizer(COMPACT[name])
    train(optimizer, job, 5)
    dcp.save(checkpoint(job, optimizer), checkpoint_id=folder / f"{name}-{wrapping}")
    train(optimizer, job, 5)
    values = job.values()
    if dist.get_rank() == 0:
        torch.save(values, folder / f"{name}-{wrapping}.pt")
    dist.barrier()


def resumes(name, saved_with, wrapping, tolerance, folder):
    job = Job(wrapping)
    optimizer = job.optimizer(COMPACT[name])
    state = checkpoint(job, optimizer)
    dcp.load(state, checkpoint_id=folder / f"{name}-{saved_with}")
    set_state_dict(
        job.model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    assert train(optimizer, job, 5).total_iterations == 10
    torch.testing.assert_close(
        job.values(), torch.load(folder / f"{name}-{saved_with}.pt"), rtol=0, atol=tolerance
    )


def a_flattened_state_resumes(name, wrapping, _):
    options = StateDictOptions(flatten_optimizer_state_dict=True)
    job, twin = Job(wrapping), Job(wrapping)
    optimizer, resumed = job.optimizer(COMPACT[name]), twin.optimizer(COMPACT[name])
    train(optimizer, job, 5)
    twin.model.load_state_dict(job.model.state_dict())
    state = get_optimizer_state_dict(job.model, optimizer, options=options)
    set_optimizer_state_dict(twin.model, resumed, state, options=options)
    train(optimizer, job, 3)
    assert train(resumed, twin, 3).total_iterations == 8
    assert torch.equal(twin.values(), job.values())
