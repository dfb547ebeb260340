"""The scenarios of the Gauss-Newton methods."""

import itertools
from functools import partial

import pytest
import torch
import torch.distributed as dist

import torchqn
from distributed_job import Job, assert_same_on_all_ranks
from fits import decay, decay_data, fitted, noise
from problems import flat, variable, with_backward


def unequal_shares_solve_the_joint_problem(kind, wrapping, depth, _):
    """With a depth of 3 there are fewer residuals than parameters, which takes the dual form."""
    alone, job = Job(None, depth), Job(wrapping, depth)
    ranks, rank = dist.get_world_size(), dist.get_rank()
    shares = alone.inputs.tensor_split([7, 20][: ranks - 1])
    job.inputs = shares[rank]

    def joint_loss():
        total = 0
        for alone.inputs in shares:
            total = total + alone() / ranks
        return total

    ours, reference = (own.optimizer(kind, weight_decay=1e-4) for own in (job, alone))
    for _ in range(6):
        torch.testing.assert_close(
            ours.step(with_backward(job)), reference.step(joint_loss), rtol=0, atol=1e-8
        )
        torch.testing.assert_close(job.values(), alone.values(), rtol=0, atol=1e-7)


def the_covariance_is_that_of_all_the_data(_):
    t = torch.linspace(0, 4, 30, dtype=torch.float64)
    data = 3 * (-0.7 * t).exp() + 0.1 * (9 * t).sin()

    def covariance(rows, **options):
        p = variable(1, 1)
        optimizer = torchqn.LevenbergMarquardt([p], max_iter=100, **options)
        optimizer.step(lambda: p[0] * (-p[1] * t[rows]).exp() - data[rows])
        return optimizer.covariance()

    with pytest.warns(UserWarning, match="no process_group"):
        expected = covariance(slice(None))
    own = slice(dist.get_rank(), None, dist.get_world_size())
    torch.testing.assert_close(
        covariance(own, process_group=dist.group.WORLD), expected, rtol=1e-5, atol=0
    )


def the_tuned_decay_is_that_of_all_the_data(solver, _):
    x = noise((120, 20)) / torch.arange(1, 21)
    y = x.sum(1) + noise(120, 0.2, seed=1)

    def report(rows, **options):
        w = variable(*[0] * 20)
        return fitted(
            [w], lambda: (x @ w - y)[rows].square().mean(), tune_weight_decay=True, **options
        ).report

    with pytest.warns(UserWarning, match="no process_group"):
        expected = report(slice(None))
    own = slice(dist.get_rank(), None, dist.get_world_size())
    found = report(own, process_group=dist.group.WORLD, solver=solver)
    assert_same_on_all_ranks([found.weight_decay, found.noise, found.iterations])
    assert found.weight_decay == pytest.approx(expected.weight_decay, rel=0.1)
    assert found.noise == pytest.approx(expected.noise, rel=0.02)


def a_loss_that_one_rank_refuses_and_sharding_are_errors_on_all(_):
    job = Job("plain")
    optimizer, start = job.optimizer(torchqn.LevenbergMarquardt), job.values()
    is_first = dist.get_rank() == 0
    with pytest.raises(
        (ValueError, RuntimeError), match="sum of squares" if is_first else "rank 0"
    ):
        optimizer.step(lambda: job() + (job.model[0].bias.abs().sum() if is_first else 0))
    assert torch.equal(flat(job.model.parameters()), start)
    optimizer.step(job)
    with pytest.raises(ValueError, match="FSDP2"):
        Job("fsdp").optimizer(torchqn.LevenbergMarquardt)


def a_fault_at_any_trial_on_one_rank_is_an_error_on_all(wrapping, _):
    is_first = dist.get_rank() == 0
    faults = {
        "sum of squares|refused on rank 0": lambda job: next(job.model.parameters()).abs().sum(),
        "division|exception on rank 0": lambda _: 1 / 0,
    }
    for (cause, fault), first_call in itertools.product(faults.items(), range(2, 7)):
        job, calls = Job(wrapping), itertools.count(1)
        optimizer, start = job.optimizer(torchqn.LevenbergMarquardt), job.values()
        optimizer.param_groups[0]["max_iter"] = 20

        def closure(job=job, calls=calls, fault=fault, first_call=first_call):
            loss = job()
            return loss + 1e-9 * fault(job) if is_first and next(calls) >= first_call else loss

        with pytest.raises((ValueError, RuntimeError, ZeroDivisionError), match=cause):
            optimizer.step(closure)
        assert "division" in cause or torch.equal(job.values(), start)
        optimizer.step(job)
        assert_same_on_all_ranks(job.values().tolist())


def masks_and_a_robust_loss_count_over_all_ranks(_):
    data, keep = decay_data(), torch.arange(40) % 5 != 0

    def covariance(rows, **options):
        p = variable(1, 1, 0)
        loss = partial(torch.nn.functional.huber_loss, delta=0.02, reduction="none")
        return fitted(
            [p], lambda: (keep * loss(decay(p), data))[rows].sum(), **options
        ).covariance()

    with pytest.warns(UserWarning, match="no process_group"):
        expected = covariance(slice(None))
    own = slice(dist.get_rank(), None, dist.get_world_size())
    torch.testing.assert_close(
        covariance(own, process_group=dist.group.WORLD), expected, rtol=1e-4, atol=0
    )


def the_low_rank_solver_trains_as_on_one_process(wrapping, limit, _):
    """The ranks draw other pivots than one process does, so the steps are only nearly the same."""
    alone, job = Job(None, 3), Job(wrapping, 3)
    options = {"solver": "low_rank", "max_dense_bytes": limit, "weight_decay": 1e-6}
    ours, reference = (own.optimizer(torchqn.LevenbergMarquardt, **options) for own in (job, alone))
    first = alone().item()
    for _ in range(12):
        ours.step(with_backward(job))
        reference.step(alone)
    assert ours.report.loss < 3 * reference.report.loss < 0.1 * first
    assert ours.state_dict()["state"][0]["solver_rank"] > 0
    assert_same_on_all_ranks(job.values().tolist())


def a_sparse_problem_takes_another_solver(_):
    x = torch.zeros(510, dtype=torch.float64, requires_grad=True)
    optimizer = torchqn.LevenbergMarquardt([x], process_group=dist.group.WORLD)
    optimizer.step(lambda: (x + x.roll(1) / 2 - 3).square().sum())
    assert optimizer.jacobian_methods() != ["sparse"]
    torch.testing.assert_close(x.detach(), torch.full_like(x, 2))
    with pytest.raises(ValueError, match="does not work on several ranks"):
        torchqn.LevenbergMarquardt([x], solver="sparse", process_group=dist.group.WORLD).step(x.exp)


def a_likelihood_within_bounds_is_that_of_all_the_data(_):
    counts = torch.poisson(
        20 * decay(variable(1, 1, 0.01)).detach(), torch.Generator().manual_seed(0)
    )

    def fit(rows, **options):
        p = variable(10, 0.5, 1)
        optimizer = fitted(
            [p],
            lambda: ((m := decay(p)[rows]) - counts[rows] * m.log()).sum(),
            bounds=(0, torch.tensor([15.0, 9, 9])),
            **options,
        )
        with pytest.warns(UserWarning, match="value 0 .* on its bound"):
            return p.detach(), optimizer.covariance()

    with pytest.warns(UserWarning, match="no process_group"):
        expected = fit(slice(None))
    own = slice(dist.get_rank(), None, dist.get_world_size())
    torch.testing.assert_close(
        fit(own, process_group=dist.group.WORLD), expected, rtol=1e-4, atol=0
    )
