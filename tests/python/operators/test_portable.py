"""The portable operators, forced on the CPU. They are chosen at import, so in another process."""

import copy
import os
import subprocess
import sys

import pytest
import torch

import torchqn
from float32_sums import assert_exact_basis_products, assert_ssbroyden_resolves_clustered_curvatures
from problems import flat, one_at_a_time, train
from support import networks
from torchqn._check import operators

IS_FORCED = os.environ.get("TORCHQN_CPU_KERNEL") == "portable"
when_forced = pytest.mark.skipif(not IS_FORCED, reason="the first test of this file runs it")


@pytest.mark.slow
@pytest.mark.skipif(IS_FORCED, reason="it is running")
def test_all_below():
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__],
        env={**os.environ, "TORCHQN_CPU_KERNEL": "portable"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout
    assert "passed, 1 skipped" in result.stdout


class Quadratic:
    def __init__(self, size, scale=1.0):
        self.x = torch.ones(size, requires_grad=True)
        self.weights = scale * torch.logspace(0, 3, size)

    def __call__(self):
        self.x.grad = self.weights * self.x.detach()
        return (self.x.grad * self.x.detach()).sum() / 2


@when_forced
@pytest.mark.parametrize("name", operators.CHECKS)
def test_they_are_right_under_autocast_and_reduced_precision(name):
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            for case in operators.cases(torch.device("cpu"), (0, 1, 33, 4096, 9001)):
                assert operators.roundings(name, case) <= operators.MOST_ROUNDINGS
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.backends.mkldnn.enabled


@when_forced
def test_their_calls_and_allocations_do_not_grow_with_the_history():
    def profile(history):
        problem = Quadratic(10_000)
        options = {"line_search_fn": None, "lr": 0.1, "tolerance_grad": 0, "tolerance_change": 0}
        optimizer = torchqn.LBFGS(
            [problem.x], history_size=history, max_iter=history + 5, **options
        )
        optimizer.step(problem)
        optimizer.param_groups[0]["max_iter"] = 3
        with torch.autograd.profiler.profile(profile_memory=True) as result:
            optimizer.step(problem)
        events = [own for own in result.function_events if own.name.startswith("aten::")]
        return len(events), max(own.self_cpu_memory_usage for own in events)

    (calls, largest), (more_calls, more_largest) = profile(10), profile(100)
    assert more_calls == calls
    assert more_largest == largest == 8 * 10_000


@when_forced
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (torchqn.LBFGS, {}),
        (torchqn.LBFGS, {"history_dtype": torch.bfloat16}),
        (torchqn.LBFGS, {"bounds": (0.1, 2)}),
        (torchqn.MLBFGS, {}),
        (torchqn.LSR1, {}),
        (torchqn.SSBroyden, {}),
        (torchqn.SampledLBFGS, {"sampling": "krylov", "pairs": "hvp", "hvp": "finite_difference"}),
    ],
)
def test_chunking_and_saving_change_no_bit(kind, options):
    whole, parts = Quadratic(9001), Quadratic(9001)
    kind([whole.x], history_size=5, max_iter=20, **options).step(whole)
    optimizer = one_at_a_time(kind, [parts.x], history_size=5, **options)
    for step in range(20):
        optimizer.step(parts)
        if step % 4 == 0:
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert torch.equal(parts.x, whole.x)


@when_forced
def test_a_history_of_another_size_keeps_its_newest_pairs():
    problem = Quadratic(50)
    optimizer = torchqn.LBFGS([problem.x], history_size=4, max_iter=7)
    optimizer.step(problem)
    before = optimizer.state_dict()["state"][0]["s"]
    for size, kept in ((9, 4), (2, 2)):
        optimizer.param_groups[0]["history_size"] = size
        assert torch.equal(optimizer.state_dict()["state"][0]["s"][:kept], before[-kept:])


@when_forced
@pytest.mark.parametrize("scale", [1e-18, 1, 1e18])
def test_float32_converges_at_any_scale(scale):
    problem = Quadratic(100, scale)
    train(torchqn.LBFGS([problem.x], max_iter=300), problem, 1)
    assert flat([problem.x]).abs().max() < 1e-4


@when_forced
def test_float32_sums_do_not_cost_ssbroyden_its_lead():
    def final_loss(kind):
        torch.manual_seed(0)
        model = networks.perceptron((2, 64, 64, 1))
        problem = networks.regression(
            model, networks.surface, networks.square_points(400), 200, "cpu"
        )
        return train(kind(problem.params, history_size=100, max_iter=500), problem.loss, 1).loss

    assert final_loss(torchqn.SSBroyden) < final_loss(torchqn.LBFGS) / 100


@when_forced
@pytest.mark.parametrize("size", [800, 80_000])
def test_ssbroyden_knows_its_float32_basis_to_float64_precision(size):
    assert_exact_basis_products(size, "cpu")


@when_forced
def test_ssbroyden_ends_as_low_in_float32_as_on_the_fused_kernels():
    assert_ssbroyden_resolves_clustered_curvatures("cpu")
