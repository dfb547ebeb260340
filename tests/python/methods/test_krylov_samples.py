"""Krylov samples, against a basis and a model that are built from the explicit Hessian."""

import pytest
import torch
from torch.testing import assert_close

import torchqn
from problems import bowl, gradient, iterates, train, variable
from support import harness, networks

SIZE = 12
START = torch.linspace(-2, 0.5, SIZE, dtype=torch.float64)

each_class = pytest.mark.parametrize("kind", [torchqn.SampledLBFGS, torchqn.SampledLSR1])
each_option = pytest.mark.parametrize("pairs", ["hvp", "gradient_difference"])


def basis_at(points):
    """Of the gradient at the last point, two powers of the Hessian times it, and the last step."""
    g, hessian = gradient(bowl, points[-1]), torch.func.hessian(bowl)(points[-1])
    columns = [g, hessian @ g, hessian @ hessian @ g, points[-1] - points[-2]]
    return torch.linalg.qr(torch.stack(columns, 1)).Q, hessian


def second_iteration(kind, **options):
    optimizer, points = iterates(kind, bowl, START, 2, history_size=4, sampling="krylov", **options)
    state = optimizer.state_dict()["state"][0]
    return state["s"], state["y"], points


@pytest.mark.parametrize(("pairs", "tolerance"), [("hvp", 1e-12), ("gradient_difference", 1e-6)])
def test_the_samples_are_an_orthogonal_basis_of_the_krylov_space_and_the_last_step(
    pairs, tolerance
):
    s, _, points = second_iteration(torchqn.SampledLSR1, pairs=pairs, radius=1e-7)
    basis, _ = basis_at(points[:2])
    assert_close((s @ basis).abs() / 1e-7, torch.eye(4).double(), rtol=0, atol=tolerance)


def test_sr1_takes_newtons_step_within_the_samples():
    optimizer, points = iterates(
        torchqn.SampledLSR1,
        bowl,
        START,
        3,
        history_size=4,
        sampling="krylov",
        pairs="hvp",
        trust_radius=100,
    )
    basis, hessian = basis_at(points[:3])
    step = torch.linalg.solve(basis.T @ hessian @ basis, -basis.T @ gradient(bowl, points[2]))
    assert_close(points[3] - points[2], basis @ step)
    assert optimizer.report.skipped_pairs == 0


def test_bfgs_gets_conjugate_pairs_of_the_same_span():
    s, y, points = second_iteration(torchqn.SampledLBFGS, pairs="hvp", radius=1)
    basis, hessian = basis_at(points[:2])
    assert_close(y, s @ hessian)
    assert_close(s @ basis @ basis.T, s)
    assert_close(s @ y.T, (s * y).sum(1).diag())


@each_class
def test_sampling_stops_where_the_span_is_invariant(kind):
    curvatures = torch.tensor([1.0, 4.0, 9.0], dtype=torch.float64).repeat(10)
    x = torch.ones(30, dtype=torch.float64, requires_grad=True)
    optimizer = kind([x], pairs="hvp", sampling="krylov", max_iter=1)
    report = train(optimizer, lambda: curvatures @ x.square(), 1)
    assert (report.hvps, report.skipped_pairs) == (3, 0)


@each_class
@each_option
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_quadratic_far_larger_than_the_history_converges(kind, pairs, dtype):
    curvatures = torch.logspace(0, 3, 500, dtype=dtype)
    x = torch.zeros(500, dtype=dtype, requires_grad=True)
    optimizer = kind([x], pairs=pairs, sampling="krylov", max_iter=300)
    assert train(optimizer, lambda: curvatures @ (x - 1).square(), 1).converged
    assert_close(x.detach(), torch.ones_like(x), rtol=0, atol=1e-4)


def test_another_word_is_refused():
    with pytest.raises(ValueError, match=r"sampling.*'random'.*'krylov'.*'lanczos'"):
        torchqn.SampledLSR1([variable(1)], sampling="lanczos")


@pytest.mark.slow
def test_sr1_keeps_up_with_lbfgs_on_a_deep_classifier():
    def final_loss(kind, **options):
        problem = networks.classifier(0)
        optimizer = kind(problem.params, max_iter=600, **options)
        return harness.trace_step(optimizer, problem.loss, 600).losses[-1]

    krylov = final_loss(torchqn.SampledLSR1, pairs="hvp", sampling="krylov")
    assert krylov < 1.5 * final_loss(torchqn.LBFGS)
