"""A small fit takes as few Jacobians and calls as MINPACK's method does."""

from statistics import median

import pytest
import torch

import mgh_runs
import torchqn
from fits import TIMES, fitted, noise


@pytest.mark.parametrize("start", [(0, 0), (1, 1), (-300, 1e4)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_straight_line_takes_two_iterations(unit, start):
    data = unit * (2 + 3 * TIMES + noise(40))
    result = torchqn.minimize(lambda p: p[0] + p[1] * TIMES - data, start, "LevenbergMarquardt")
    assert result.success
    assert result.nit <= 2


def test_a_linear_layer_soon_drops_its_damping():
    layer, x = torch.nn.Linear(3, 2).double(), noise((40, 3)) + 5
    optimizer = fitted(layer.parameters(), lambda: layer(x) - noise((40, 2), seed=1))
    assert optimizer.report.converged
    assert optimizer.report.iterations <= 5


@pytest.mark.slow
def test_the_problems_of_more_garbow_and_hillstrom():
    (_, jacobians, calls), (_, peers_jacobians, peers_calls) = (
        zip(*mgh_runs.solved_runs(mgh_runs.SOLVERS[name]), strict=True)
        for name in ("LevenbergMarquardt", "trf")
    )
    # A start that is 100 times too far can end in either of two minima, as rounding has it.
    assert len(calls) >= len(peers_calls) - 2
    assert median(jacobians) <= median(peers_jacobians)
    assert median(calls) <= 1.5 * median(peers_calls)
