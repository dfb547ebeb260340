"""The sparse Jacobian and its solver, against autograd's dense Jacobian and the dense solver."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional

import torchqn
from problems import flat
from sparse_models import chain, picks, shared_rate
from support import data_files, sparse_problems
from support.sparse_problems import SparseProblem

# The dense solver is the reference here, however slow it is.
pytestmark = pytest.mark.filterwarnings("ignore:torchqn. the Jacobian by")


@pytest.fixture(autouse=True)
def _in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def dense_jacobian(problem):
    rows = problem.residuals().flatten()
    seeds = torch.eye(len(rows), device=rows.device, dtype=rows.dtype)
    parts = torch.autograd.grad(
        rows, problem.params, seeds, is_grads_batched=True, allow_unused=True
    )
    columns = [
        rows.new_zeros(len(rows), param.numel()) if part is None else part.reshape(len(rows), -1)
        for param, part in zip(problem.params, parts, strict=True)
    ]
    return rows.detach(), torch.cat(columns, 1)


def solve(problem, loss=None, **options):
    optimizer = torchqn.LevenbergMarquardt(problem.params, **{"max_iter": 100, **options})
    optimizer.step(loss or problem.loss)
    assert ("sparse" in optimizer.jacobian_methods()) == (options.get("solver") != "dense")
    return optimizer


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        assert gradient.isfinite().all()
        return 3 * ctx.saved_tensors[0] ** 2 * gradient


def random_operation(n):
    """It maps [n, 3] and two shared values to [n, 3]."""
    i, j, mask, kernel = picks(n), picks(n), torch.rand(n, 1) < 0.5, torch.randn(3, 3, 3) / 3
    band = torch.eye(n).roll(1, 0) + torch.eye(n)
    operations = [
        lambda x, s: x[i] * x.sin(),
        lambda x, s: functional.embedding(j, x) - x,
        lambda x, s: x.index_add(0, i, x.tanh()),
        lambda x, s: x.gather(0, i[:, None].expand(n, 3)) + s[0] * x,
        lambda x, s: functional.conv1d(x.T, kernel, padding=1).T,
        lambda x, s: x.diff(dim=0, prepend=x[:1] * s[1]),
        lambda x, s: torch.linalg.cross(x, x.roll(1, 0)) + x,
        lambda x, s: x.softmax(1) * s[0] + x / x.norm(dim=1, keepdim=True),
        lambda x, s: torch.where(mask, x[i], x),
        lambda x, s: torch.where(x > 0.2, x[j], x.flip(0)),
        lambda x, s: x + (x[i] - x).relu(),
        lambda x, s: torch.maximum(x, x[j]),
        lambda x, s: x + 0.3 * x[x[:, 0].argsort()],
        lambda x, s: band @ x,
    ]
    return operations[torch.randint(len(operations), ())]


def random_problem(n):
    x, shared = torch.randn(n, 3, requires_grad=True), torch.rand(2).add(0.5).requires_grad_()
    terms = [(random_operation(n), random_operation(n), torch.randn(n, 3)) for _ in range(2)]
    dense_rows = torch.randn(torch.randint(3, ()), 3 * n) / n

    def residuals():
        rows = [second(first(x, shared), shared) - data for first, second, data in terms]
        return torch.cat(
            [*(own.flatten() for own in rows), shared**2 - 1, dense_rows @ x.flatten()]
        )

    return SparseProblem([x, shared], residuals)


@pytest.mark.parametrize("seed", range(24))
def test_each_step_is_that_of_the_dense_formula(seed):
    """At new points, so that masks and indices change under a pattern that is remembered."""
    torch.manual_seed(seed)
    problem = random_problem(170 if seed % 3 == 0 else 30)
    options = {"corrections": 0, "scaling": False, "initial_damping": 1e-2, "max_iter": 1}
    trials = []

    def loss():
        trials.append(flat(problem.params))
        return problem.loss()

    optimizer = torchqn.LevenbergMarquardt(problem.params, solver="sparse", **options)
    damping = 0
    for _ in range(3):
        problem.params[0].detach().normal_()
        r, jacobian = dense_jacobian(problem)
        matrix = jacobian.T @ jacobian
        damping = damping or 1e-2 * matrix.trace()
        trials.clear()
        optimizer.step(loss)
        assert optimizer.jacobian_methods() == ["sparse", "sparse"]
        step = -torch.linalg.solve(matrix + damping * torch.eye(len(matrix)), jacobian.T @ r)
        torch.testing.assert_close(trials[1] - trials[0], step, rtol=1e-6, atol=1e-9)
        damping = optimizer.state_dict()["state"][0]["damping"]


PROBLEMS = {
    "chain": chain,
    "dense rows that fix the origin": lambda: chain(dense_rows=3),
    "shared rate": shared_rate,
}
LOSSES = {
    "mean": lambda p: p.residuals().square().mean(),
    "residuals": lambda p: p.residuals(),
    "huber": lambda p: functional.huber_loss(p.residuals(), 0 * p.residuals().detach(), delta=0.6),
    "penalty": lambda p: p.loss() + 0.1 * p.params[-1].square().sum(),
}


def both_solvers(make, loss=LOSSES["mean"], **options):
    for solver in ("auto", "dense"):
        torch.manual_seed(1)
        problem = make()
        optimizer = solve(problem, lambda own=problem: loss(own), solver=solver, **options)
        assert optimizer.report.converged
        yield problem, optimizer


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_solutions_and_error_bars_are_the_dense_solvers(name, loss):
    (ours, sparse), (theirs, dense) = both_solvers(PROBLEMS[name], LOSSES[loss])
    errors = dense.standard_errors()
    assert ((flat(ours.params) - flat(theirs.params)) / errors).abs().max() < 0.02
    torch.testing.assert_close(sparse.standard_errors(), errors, rtol=1e-3, atol=0)
    torch.testing.assert_close(
        sparse.covariance(), dense.covariance(), rtol=1e-3, atol=1e-4 * errors.max().item() ** 2
    )


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "function",
    [
        lambda p: p.residuals().flatten()[:900],
        lambda p: p.params[-1] * p.params[-1].flip(0),
        lambda p: p.params[-1].cumsum(0),
        lambda p: p.params[-1].sum(),
    ],
    ids=["the model", "far pairs", "dense", "scalar"],
)
def test_errors_of_functions_follow_from_the_dense_covariance(name, function):
    problem = PROBLEMS[name]()
    optimizer = solve(problem)
    r, jacobian = dense_jacobian(problem)
    covariance = (jacobian.T @ jacobian).inverse() * (r @ r) / (len(r) - jacobian.shape[1])

    slopes = dense_jacobian(SparseProblem(problem.params, lambda: function(problem)))[1]
    errors = optimizer.standard_errors(lambda: function(problem))
    assert errors.shape == function(problem).shape
    expected = (slopes @ covariance * slopes).sum(1).sqrt()
    torch.testing.assert_close(errors.flatten(), expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("name", PROBLEMS)
def test_bounds_hold_the_same_values(name):
    (ours, sparse), (theirs, dense) = both_solvers(PROBLEMS[name], bounds=(0, 0.75))
    assert torch.isin(flat(theirs.params), torch.tensor([0, 0.75])).sum() > 10
    torch.testing.assert_close(flat(ours.params), flat(theirs.params), rtol=0, atol=1e-5)
    with pytest.warns(UserWarning, match="on its bound"):
        torch.testing.assert_close(
            sparse.standard_errors(), dense.standard_errors(), rtol=1e-3, atol=0
        )


def test_a_float32_model_reaches_the_float64_solution():
    solutions = []
    for dtype in (torch.float32, torch.float64):
        torch.manual_seed(0)
        problem = shared_rate(dtype=dtype)
        optimizer = solve(problem)
        assert optimizer.report.converged
        solutions.append(torch.stack([flat(problem.params).double(), optimizer.standard_errors()]))
    torch.testing.assert_close(*solutions, rtol=1e-3, atol=1e-4)


def test_counts_have_the_errors_of_their_information():
    n, times = 1100, torch.linspace(0, 2, 5)
    counts = torch.poisson(50 * (-times).exp().expand(n, 5))
    lines = torch.zeros(n, 2, requires_grad=True)

    def loss():
        logarithms = lines[:, :1] + lines[:, 1:] * times
        return (logarithms.exp() - counts * logarithms).sum()

    optimizer = solve(SparseProblem([lines], None), loss)
    assert optimizer.report.converged
    design = torch.stack([times**0, times], 1)
    information = design.T * (lines.detach() @ design.T).exp()[:, None] @ design
    expected = information.inverse().diagonal(0, 1, 2).sqrt().flatten()
    torch.testing.assert_close(optimizer.standard_errors(kind="likelihood"), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_direction_that_nothing_determines_converges_and_has_no_errors(dtype):
    u, v = (torch.rand(size, dtype=dtype).add(0.5).requires_grad_() for size in (600, 8))
    data = torch.rand(600, 1, dtype=dtype) * torch.rand(8, dtype=dtype) + 0.01 * torch.randn(
        600, 8, dtype=dtype
    )
    optimizer = solve(SparseProblem([u, v], lambda: u[:, None] * v - data))
    assert optimizer.report.converged
    least = torch.linalg.svdvals(data.double())[1:].square().sum().item()
    assert optimizer.report.loss == pytest.approx(least, rel=1e-5)
    with pytest.raises(ValueError, match="not determined"):
        optimizer.standard_errors()


@pytest.mark.parametrize("seed", range(6))
def test_resuming_at_each_iteration_keeps_the_bits(seed):
    ends = []
    for resumes in (False, True):
        torch.manual_seed(seed)
        problem = random_problem(170) if seed > 1 else [chain, shared_rate][seed]()
        options = {"solver": "sparse" if seed > 1 else "auto", "max_iter": 1 if resumes else 8}
        state = None
        for _ in range(8 if resumes else 1):
            optimizer = torchqn.LevenbergMarquardt(problem.params, **options)
            if state:
                optimizer.load_state_dict(state)
            optimizer.step(problem.loss)
            state = copy.deepcopy(optimizer.state_dict())
        ends.append(flat(problem.params))
    assert torch.equal(*ends)


class Counted(torch.autograd.Function):
    passes = 0

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        Counted.passes += 1
        return Counted.apply(gradient)


def passes_in_steps(params, residuals, steps, **options):
    optimizer = torchqn.LevenbergMarquardt(params, max_iter=1, corrections=0, **options)
    for _ in range(steps):
        Counted.passes = 0
        optimizer.step(lambda: Counted.apply(residuals()).square().sum())
        yield Counted.passes


def test_the_pattern_is_found_once():
    first, *later = passes_in_steps(*sparse_problems.bratu(30), 3)
    assert max(later) < 15 < 40 < first


@pytest.mark.parametrize("last_scale", [1, 0])
def test_a_network_pays_a_few_passes_once(last_scale):
    counts = []
    for solver in ("auto", "dense"):
        torch.manual_seed(0)
        net, x = nn.Sequential(nn.Linear(2, 300), nn.Tanh(), nn.Linear(300, 1)), torch.randn(50, 2)
        net[2].weight.detach().mul_(last_scale)
        steps = passes_in_steps(net.parameters(), lambda: net(x) - x[:, :1], 3, solver=solver)  # noqa: B023
        counts.append(torch.tensor([*steps]))
    assert (counts[0] - counts[1]).tolist() == [1 if last_scale else 2, 0, 0]


def test_a_graph_without_second_derivatives_is_coloured_by_rows():
    x, truth = torch.ones(800, requires_grad=True), 1 + torch.rand(800)
    data = truth**3 + truth.roll(1)
    optimizer = solve(SparseProblem([x], lambda: Cube.apply(x) + x.roll(1) - data))
    assert optimizer.report.converged
    torch.testing.assert_close(x.detach(), truth)


def test_anomaly_detection_lets_the_probes_pass_and_stays_on():
    with torch.autograd.set_detect_anomaly(True):
        assert solve(shared_rate()).report.converged
        assert torch.is_anomaly_check_nan_enabled()


def test_without_room_for_the_factor_it_goes_on_by_conjugate_gradients():
    exact, problem = sparse_problems.bratu(30), sparse_problems.bratu(30)
    solve(exact)
    optimizer = solve(problem, max_dense_bytes=200_000)
    assert optimizer.report.converged
    torch.testing.assert_close(problem.params, exact.params)
    with pytest.raises(ValueError, match="does not fit in max_dense_bytes=200000"):
        optimizer.standard_errors(absolute_sigma=True)


def test_an_equation_ends_soon_after_its_residuals_are_rounding():
    report = solve(sparse_problems.bratu(60)).report
    assert (report.converged, report.loss < 1e-18, report.iterations < 12) == (True, True, True)


def test_shared_lifetimes_have_the_errors_of_the_closed_form():
    problem = sparse_problems.decays(2000)
    optimizer = solve(problem, max_dense_bytes=200_000_000)
    times, (lifetimes, own) = sparse_problems.decay_data(1)[0], (p.detach() for p in problem.params)
    shapes = (-times[:, None] / lifetimes).exp()
    basis = torch.linalg.qr(functional.pad(shapes, (0, 1), value=1)).Q
    slopes = shapes * times[:, None] / lifetimes**2
    left = slopes - basis @ (basis.T @ slopes)
    information = (left.T @ left) * (own[:, :2].T @ own[:, :2])
    variance = optimizer.report.loss / (2000 * 97 - 2)
    expected = (variance * information.inverse().diagonal()).sqrt()
    torch.testing.assert_close(optimizer.standard_errors()[:2], expected)
    with pytest.raises(ValueError, match="Use standard_errors"):
        optimizer.covariance()


def test_the_result_of_minimize_has_the_same_errors():
    data = torch.randn(600, 4) + torch.arange(600)[:, None]
    result = torchqn.minimize(lambda x: x[:, None] - data, torch.zeros(600), "LevenbergMarquardt")
    error = math.sqrt(data.var(1).mean() / 4)
    assert result.standard_errors().tolist() == pytest.approx([error] * 600)
    assert result.standard_errors(of=torch.sum).item() == pytest.approx(error * math.sqrt(600))
    torch.testing.assert_close(result.covariance(), error**2 * torch.eye(600))
    assert f"+/- {error:.3g}" in result.summary()
    assert torch.equal(pickle.loads(pickle.dumps(result)).x, result.x)


def test_a_tuned_decay_finds_the_noise():
    effects, groups = torch.zeros(600, requires_grad=True), torch.arange(4000) % 600
    data = torch.randn(600)[groups] + 0.5 * torch.randn(4000)
    problem = SparseProblem([effects], lambda: effects[groups] - data)
    assert solve(problem, tune_weight_decay=True).report.noise == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("name", "goal", "iterations"),
    [
        ("input_M3500_g2o.g2o", 137.914, 10),
        ("input_INTEL.g2o", 215.85, 40),
        pytest.param("problem-49-7776-pre.txt.bz2", 26_700, 10, marks=pytest.mark.slow),
    ],
)
def test_published_problems_reach_their_minima(data, name, goal, iterations):
    path = data(f"graphs/{name}")
    if path.suffix == ".g2o":
        problem = sparse_problems.pose_graph(data_files.read_g2o(path))
    else:
        problem = sparse_problems.bundle_adjustment(data_files.read_bundle(path))
    report = solve(problem, max_iter=iterations).report
    assert report.loss <= goal
    assert report.converged == (path.suffix == ".g2o")


def test_direct_measurements_of_many_values_are_observations():
    u, data = torch.zeros(600, requires_grad=True), torch.randn(600)
    problem = SparseProblem([u], lambda: torch.cat([u - data, u.diff()]))
    optimizer = solve(problem, lambda: (u - data, u.diff()))
    r, jacobian = dense_jacobian(problem)
    variances = (jacobian.T @ jacobian).inverse().diag() * (r @ r) / 599
    torch.testing.assert_close(optimizer.standard_errors(), variances.sqrt())
    with pytest.raises(ValueError, match="at most 500 values"):
        optimizer.standard_errors(kind="sandwich")


def test_an_ill_conditioned_fit_has_the_errors_of_its_qr_factors():
    powers, data = torch.linspace(0, 1, 30)[:, None] ** torch.arange(11), torch.randn(50, 30)
    coefficients = torch.zeros(50, 11, requires_grad=True)
    optimizer = solve(SparseProblem([coefficients], lambda: coefficients @ powers.T - data))
    q, r = torch.linalg.qr(powers)
    deviation = ((data - data @ q @ q.T).square().sum() / (50 * 19)).sqrt()
    expected = (deviation * r.inverse().norm(dim=1)).repeat(50)
    torch.testing.assert_close(optimizer.standard_errors(), expected, rtol=1e-5, atol=0)


def test_rows_that_are_mostly_inactive_are_seen_to_be_sparse():
    x = torch.arange(2000.0).add(0.3 * torch.randn(2000)).requires_grad_()
    problem = SparseProblem([x], lambda: (0.2 - x.diff()).relu())
    before = problem.loss().item()
    assert solve(problem, max_iter=1).report.loss < 0.1 * before


def test_a_backward_pass_that_is_not_quite_linear_keeps_the_sparse_way():
    class Rounded(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            return gradient.float().double()

    params, residuals = shared_rate()
    assert solve(SparseProblem(params, lambda: Rounded.apply(residuals()))).report.converged


def test_slow_conjugate_gradients_say_so():
    u = torch.zeros(4000, requires_grad=True)
    problem = SparseProblem([u], lambda: functional.pad(u, (1, 1)).diff(n=2) - 1)
    with pytest.warns(UserWarning, match="conjugate gradients, which are slow"):
        solve(problem, max_iter=1, max_dense_bytes=1000, initial_damping=1e-20)
