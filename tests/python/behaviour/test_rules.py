"""The rules on closures, chunking, scale and memory, over the grid of optimizers."""

import gc
import math
import weakref

import pytest
import torch

import torchqn
from problems import (
    ALL,
    BOUNDED,
    DEFAULTS,
    ITERATIVE,
    Bowl,
    Quadratic,
    assert_same_state,
    bowl,
    flat,
    iterates,
    one_at_a_time,
    over,
    rosenbrock,
    train,
    variable,
    with_backward,
)


@over(ALL)
def test_every_optimizer_converges(make, device):
    problem = Bowl(device=device)
    optimizer = make(problem.params)
    train(optimizer, problem, 10 if "max_iter" in optimizer.defaults else 300)
    assert problem.error() < 1e-5


@over(ITERATIVE)
def test_either_closure_gives_the_same_bits(make):
    plain, backward = Bowl(), Bowl()
    for param in backward.params:
        param.grad = torch.full_like(param, 7)
    train(make(plain.params, hvp="finite_difference"), plain, 2)
    with torch.no_grad():
        train(make(backward.params, hvp="finite_difference"), with_backward(backward), 2)
    assert torch.equal(flat(plain.params), flat(backward.params))


def test_a_closure_may_return_a_number_and_gets_one_back():
    problem = Bowl()
    first = problem().item()
    assert torchqn.LBFGS(problem.params).step(lambda: with_backward(problem)().item()) == first
    assert problem.error() < 1e-5


def test_a_closure_may_mark_an_infeasible_point_with_a_plain_infinity():
    x = variable(0.5)
    train(torchqn.LBFGS([x]), lambda: (10 * x - x.log()).sum() if x > 0 else math.inf)
    assert x.item() == pytest.approx(0.1)


def test_a_closure_that_returns_nothing_skips_the_step():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params)
    assert optimizer.step(lambda: None) is None
    assert (optimizer.report.status, optimizer.report.evaluations) == ("stopped", 1)


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda x: None, "needs a closure"),
        (lambda x: x.sum(), "closure must be a function"),
        (lambda x: lambda: x * 2, r"one element, got a Double tensor of shape \[2\]"),
        (lambda x: lambda: x.sum().item(), "gave no gradient"),
        (lambda x: lambda: x.sum().backward(), "must return the loss"),
        (lambda x: lambda: "loss", "got str"),
    ],
)
def test_a_wrong_closure_is_named(closure, message):
    x = variable(1, 2)
    with pytest.raises((TypeError, ValueError), match=message):
        torchqn.LBFGS([x]).step(closure(x))
    assert x.tolist() == [1, 2]


@over(ITERATIVE)
def test_a_step_starts_from_the_parameters_as_they_are_now(make):
    problem = Bowl()
    optimizer = make(problem.params)
    assert train(optimizer, problem).converged
    with torch.no_grad():
        problem.params[0].fill_(3)
    edited = problem().item()
    assert optimizer.step(problem).item() == edited
    assert train(optimizer, problem).converged
    assert problem.error() < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("function", "iterations"), [(rosenbrock, 15), (bowl, 70)])
@over({**ITERATIVE, **BOUNDED})
def test_chunking_changes_nothing_even_past_convergence(make, function, iterations, dtype):
    x, y = variable(-1.2, 1, 0.5, dtype=dtype), variable(-1.2, 1, 0.5, dtype=dtype)
    chunked = train(make([x], max_iter=1), lambda: function(x), iterations)
    whole = train(make([y], max_iter=iterations), lambda: function(y), 1)
    assert torch.equal(x, y)
    assert (chunked.status, chunked.total_iterations) == (whole.status, whole.iterations)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("offset", [0, 1])
@over({**DEFAULTS, **BOUNDED})
def test_the_scale_of_the_loss_does_not_stop_convergence(make, scale, offset, dtype):
    problem = Bowl(dtype=dtype)
    assert train(make(problem.params), lambda: scale * (problem() + offset)).converged
    assert problem.error() < 1e-5


def test_a_tolerance_that_the_user_passes_is_absolute():
    x = variable(-1.2, 1)
    report = train(torchqn.LBFGS([x], tolerance_grad=1e-7), lambda: 1e-12 * rosenbrock(x), 1)
    assert (report.status, report.iterations) == ("gradient_tolerance", 0)


def test_a_converged_run_goes_on_when_its_tolerance_is_lowered():
    x = variable(-1.2, 1)
    optimizer = torchqn.LBFGS([x], tolerance_change=0.1)
    assert train(optimizer, lambda: rosenbrock(x)).status == "change_tolerance"
    assert optimizer.report.loss > 1
    optimizer.param_groups[0]["tolerance_change"] = 0
    assert train(optimizer, lambda: rosenbrock(x)).status == "gradient_tolerance"


@over({name: DEFAULTS[name] for name in ("LBFGS", "BFGS", "NAQ", "MLBFGS")})
def test_a_model_that_stalls_is_dropped_and_the_run_goes_on(make):
    problem = Bowl()
    optimizer = make(problem.params, max_iter=3)
    optimizer.step(lambda: 1e60 * problem())
    assert train(optimizer, problem, 40).converged
    assert optimizer.report.total_restarts >= 1
    assert problem.error() < 1e-5


@over(DEFAULTS)
def test_maximize_mirrors_minimize(make):
    up, down = Bowl(), Bowl()
    highest = train(make(up.params, maximize=True, weight_decay=0.1), lambda: -up(), 1).loss
    lowest = train(make(down.params, weight_decay=0.1), down, 1).loss
    assert torch.equal(flat(up.params), flat(down.params))
    assert highest == -lowest == -down().item()


@over(ITERATIVE)
def test_no_iteration_goes_farther_than_max_step(make):
    _, points = iterates(make, bowl, torch.zeros(4, dtype=torch.float64), 12, max_step=0.05)
    distances = points.diff(dim=0).norm(dim=1)
    assert 0.02 < distances.max() <= 0.05 * (1 + 1e-12)


@over(ALL)
def test_reset_is_as_new(make):
    problem = Bowl()
    optimizer = one_at_a_time(make, problem.params)
    new = optimizer.state_dict()
    train(optimizer, problem, 5)
    optimizer.reset()
    assert_same_state(optimizer.state_dict(), new)


def test_the_report_counts_each_step_and_all():
    x = variable(-1.2, 1)
    calls, seen = [], []
    optimizer = torchqn.LBFGS([x], max_iter=4, pairs="hvp", callback=seen.append)
    report = train(optimizer, lambda: calls.append(None) or rosenbrock(x), 3)
    assert [own.iterations for own in seen] == [1, 2, 3, 4] * 3
    assert [own.total_iterations for own in seen] == list(range(1, 13))
    assert (report.hvps, report.total_hvps, report.total_evaluations) == (4, 12, len(calls))
    assert report == seen[-1]
    assert str(report).startswith("max_iter: loss ")


def test_a_callback_does_not_stop_the_step_by_returning_a_count():
    problem = Bowl()
    assert train(torchqn.LBFGS(problem.params, callback=lambda _: 12), problem, 1).converged


@pytest.mark.parametrize(
    "kind", [torchqn.BFGS, torchqn.SSBroyden, torchqn.NAQ, torchqn.SR1, torchqn.Newton]
)
def test_a_dense_model_is_refused_before_its_memory_is_taken(kind):
    with pytest.raises(ValueError, match=r"needs \d{13,14} bytes.*limited-memory L(BFGS|SR1)"):
        kind([torch.zeros(10**6, requires_grad=True)])
    with pytest.raises(ValueError, match="max_dense_bytes=100"):
        kind(Bowl().params, max_dense_bytes=100)
    assert (
        kind([torch.zeros(10**5, requires_grad=True)], max_dense_bytes=2**40).report.iterations == 0
    )


def test_a_history_grows_as_it_fills():
    # Full, it would be 1.6 terabytes.
    problem = Bowl([(10**5,)])
    optimizer = torchqn.LBFGS(problem.params, history_size=10**6, max_iter=3)
    optimizer.step(problem)
    assert optimizer.state_dict()["state"][0]["s"].shape == (3, 10**5)


@pytest.mark.parametrize("kind", [torchqn.LBFGS, torchqn.MLBFGS])
def test_a_steady_iteration_allocates_no_vector(kind):
    problem = Quadratic(torch.logspace(-4, 0, 50_000))
    optimizer = kind([problem.x], history_size=5)
    assert 2 * 5 < problem.vectors_allocated_by(optimizer) <= 2 * 5 + 8
    assert problem.vectors_allocated_by(optimizer) == 0
    assert optimizer.report.iterations == 20


def test_a_dropped_optimizer_is_freed_with_its_closure_and_parameters():
    problem = Bowl()
    optimizer = torchqn.SampledLBFGS(problem.params, pairs="hvp", max_iter=2)
    optimizer.callback = lambda _, own=optimizer: own.report.converged
    optimizer.step(problem)
    references = [weakref.ref(thing) for thing in (optimizer, problem, problem.params[0])]
    del optimizer, problem
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
