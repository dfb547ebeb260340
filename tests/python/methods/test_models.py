"""Each model against its dense textbook formula."""

from functools import partial
from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

import torchqn
from problems import (
    Bowl,
    bowl,
    gradient,
    inverse_hessian,
    iterates,
    over,
    positive_definite,
    rosenbrock,
    train,
    variable,
)
from textbook import bfgs, dfp, greenstadt, self_scaled, sr1, two_loop

SIZE = 12
START = torch.linspace(-2, 0.5, SIZE, dtype=torch.float64)
EYE = torch.eye(SIZE, dtype=torch.float64)


def gradients_at(function, points):
    return torch.stack([gradient(function, point) for point in points])


def pairs_of(function, points):
    return list(zip(points.diff(dim=0), gradients_at(function, points).diff(dim=0), strict=True))


def saved_pairs(optimizer):
    state = optimizer.state_dict()["state"][0]
    return list(zip(state["s"].double(), state["y"].double(), strict=True))[: state["pairs"]]


def assert_is_model(optimizer, expected, tolerance=1e-9):
    assert_close(
        inverse_hessian(optimizer, SIZE), expected, rtol=0, atol=tolerance * expected.norm().item()
    )
    eigenvalues = torch.linalg.eigvalsh(expected)
    extremes = eigenvalues[0].item(), eigenvalues[-1].item(), torch.linalg.cond(expected).item()
    assert optimizer.spectrum() == pytest.approx(extremes, rel=1e3 * tolerance)


@pytest.mark.parametrize("scaling", [True, False])
@pytest.mark.parametrize("memory", [1, 4, 100])
def test_the_compact_direction_is_the_two_loops_also_after_the_ring_wraps(memory, scaling):
    optimizer, points = iterates(
        torchqn.LBFGS, rosenbrock, START, 30, history_size=memory, initial_scaling=scaling
    )
    pairs = pairs_of(rosenbrock, points)
    for k, (step, _) in enumerate(pairs):
        expected = -two_loop(
            pairs[max(0, k - memory) : k], gradient(rosenbrock, points[k]), scaling
        )
        assert_close(step / step.norm(), expected / expected.norm(), rtol=0, atol=1e-10)
    assert_is_model(
        optimizer, torch.stack([two_loop(pairs[-memory:], unit, scaling) for unit in EYE])
    )
    assert_close(optimizer.inverse_hessian_product(pairs[-1][1]), pairs[-1][0])


def test_a_bfloat16_history_is_the_exact_model_of_the_rounded_pairs():
    optimizer, points = iterates(
        torchqn.LBFGS, bowl, START, 7, history_size=4, history_dtype=torch.bfloat16
    )
    rounded = [
        (s.bfloat16().double(), y.bfloat16().double()) for s, y in pairs_of(bowl, points)[-4:]
    ]
    assert optimizer.state_dict()["state"][0]["s"].dtype == torch.bfloat16
    assert_is_model(optimizer, torch.stack([two_loop(rounded, unit) for unit in EYE]))


def test_mlbfgs_has_the_pairs_of_the_moving_averages():
    optimizer, points = iterates(
        torchqn.MLBFGS, bowl, START, 8, beta=0.7, history_size=3, damping=False
    )
    averages = [torch.stack([points[0], gradient(bowl, points[0])])]
    for point in points[1:]:
        averages.append(0.7 * averages[-1] + 0.3 * torch.stack([point, gradient(bowl, point)]))
    pairs = list(torch.stack(averages).diff(dim=0)[-3:])
    assert_is_model(optimizer, torch.stack([two_loop(pairs, unit) for unit in EYE]))


@pytest.mark.parametrize("damping", [False, True])
def test_mlbfgs_without_averaging_is_lbfgs(damping):
    _, plain = iterates(torchqn.LBFGS, rosenbrock, START, 25, history_size=5, damping=damping)
    _, averaged = iterates(
        torchqn.MLBFGS, rosenbrock, START, 25, history_size=5, damping=damping, beta=0
    )
    assert torch.equal(averaged, plain)


def test_damping_is_powells():
    def wavy(x):
        return (x.square() / 20 + torch.cos(x)).sum() + x.mean() ** 2

    options = {"line_search_fn": None, "lr": 0.3, "initial_scaling": False}
    optimizer, points = iterates(torchqn.LBFGS, wavy, START / 4, 5, damping=True, **options)
    h, damped = EYE, 0
    for s, y in pairs_of(wavy, points):
        bs = torch.linalg.solve(h, s)
        theta = 1 if s @ y >= 0.2 * s @ bs else 0.8 * s @ bs / (s @ bs - s @ y)
        damped += theta < 1
        h = bfgs(h, s, theta * y + (1 - theta) * bs)
    assert damped >= 2
    assert_is_model(optimizer, h)
    assert (
        iterates(torchqn.LBFGS, wavy, START / 4, 5, **options)[0].report.skipped_pairs
        > optimizer.report.skipped_pairs
        == 0
    )


@pytest.mark.parametrize("scaling", [True, False])
@pytest.mark.parametrize(
    ("make", "update"),
    [
        (torchqn.BFGS, bfgs),
        (partial(torchqn.BFGS, update="dfp"), dfp),
        (
            partial(torchqn.BFGS, update="broyden", phi=0.3),
            lambda *a: 0.3 * bfgs(*a) + 0.7 * dfp(*a),
        ),
        (partial(torchqn.BFGS, update="greenstadt_identity"), partial(greenstadt, weight=EYE)),
        (
            partial(torchqn.BFGS, update="greenstadt_previous"),
            lambda h, s, y: greenstadt(h, s, y, h),
        ),
        (partial(torchqn.BFGS, self_scaling=True), partial(self_scaled, pick_phi=False)),
        (torchqn.SSBroyden, partial(self_scaled, pick_phi=True)),
    ],
)
def test_the_dense_updates(make, update, scaling):
    def gentle(x):
        return bowl(x) / 4

    optimizer, points = iterates(make, gentle, START, 6, initial_scaling=scaling)
    pairs = pairs_of(gentle, points)
    h, starts = None, 0
    for (s, y), g in zip(pairs, gradients_at(gentle, points), strict=False):
        # Greenstadt's matrices can become indefinite, and are dropped when they point uphill.
        if h is None or g @ h @ g <= 0:
            h, starts = EYE * (s @ y / (y @ y) if scaling else 1), starts + 1
        h = update(h, s, y)
    assert optimizer.report.restarts == starts - 1
    assert_is_model(optimizer, h)
    assert_close(optimizer.inverse_hessian_product(y), s)


@pytest.mark.parametrize("kind", [torchqn.BFGS, torchqn.SSBroyden, torchqn.LBFGS])
def test_in_one_dimension_unit_steps_are_the_secant_method(kind):
    _, points = iterates(
        kind, lambda x: (x.exp() - 2 * x).sum(), variable(2), 6, line_search_fn=None
    )
    x, slopes = points[:, 0], points[:, 0].exp() - 2
    assert_close(
        x[2:], x[1:-1] - slopes[1:-1] * x.diff()[:-1] / slopes.diff()[:-1], rtol=1e-12, atol=0
    )


@pytest.mark.parametrize(
    ("make", "memory"), [(torchqn.SR1, None), (partial(torchqn.LSR1, history_size=4), 4)]
)
def test_sr1(make, memory):
    optimizer, points = iterates(make, bowl, START, 6, max_step=0.5)
    assert optimizer.report.evaluations == 7, "a rejected trial would have given a pair too"
    pairs = pairs_of(bowl, points)[-(memory or 0) :]
    s, y = pairs[-1 if memory else 0]
    b = EYE * y.norm() / s.norm()
    for s, y in pairs:
        b = sr1(b, s, y)
    assert_is_model(optimizer, b.inverse(), 1e-7)
    assert_close(optimizer.inverse_hessian_product(y), s)


@pytest.mark.parametrize("pairs", ["gradient_difference", "hvp"])
@pytest.mark.parametrize("kind", [torchqn.SampledLBFGS, torchqn.SampledLSR1])
def test_sampled_pairs_and_their_models(kind, pairs):
    optimizer, points = iterates(kind, bowl, START, 2, history_size=4, radius=0.25, pairs=pairs)
    origin, sampled = points[1], saved_pairs(optimizer)
    assert len(sampled) == 4
    for s, y in sampled:
        assert s.norm().item() == pytest.approx(0.25)
        difference = gradient(bowl, origin + s) - gradient(bowl, origin)
        assert_close(y, torch.func.hessian(bowl)(origin) @ s if pairs == "hvp" else difference)
    if kind is torchqn.SampledLBFGS:
        expected = torch.stack([two_loop(sampled, unit) for unit in EYE])
    else:
        b = EYE * y.norm() / s.norm()
        for s, y in sampled:
            b = sr1(b, s, y)
        expected = b.inverse()
    assert_is_model(optimizer, expected)


def test_samples_follow_the_seed_alone_and_are_new_at_each_iteration():
    def samples(seed, iterations):
        torch.manual_seed(iterations)
        before = torch.get_rng_state()
        optimizer, _ = iterates(
            torchqn.SampledLBFGS, bowl, START, iterations, seed=seed, pairs="hvp"
        )
        assert torch.equal(torch.get_rng_state(), before)
        return torch.stack([s for s, _ in saved_pairs(optimizer)])

    assert torch.equal(samples(3, 1), samples(3, 1))
    assert torch.linalg.matrix_rank(samples(3, 1)) == 10
    assert not (samples(3, 1) == samples(4, 1)).any()
    assert not (samples(3, 1) == samples(3, 2)).any()


def test_sampled_pairs_without_curvature_are_skipped_for_the_identity():
    optimizer, points = iterates(torchqn.SampledLBFGS, lambda x: x.cos().sum(), START / 100, 1)
    assert optimizer.report.skipped_pairs == 10
    assert_is_model(optimizer, EYE)
    assert points[1].cos().sum() < points[0].cos().sum()


@pytest.mark.parametrize("memory", [None, 100])
def test_naq_is_as_published(memory):
    options = {"line_search_fn": None, "lr": 0.2, "restart": False, "initial_scaling": False}
    _, points = iterates(torchqn.NAQ, bowl, START, 8, momentum=0.6, history_size=memory, **options)
    velocity = points[1] - points[0]
    h = bfgs(EYE, velocity, gradient(bowl, points[1]) - gradient(bowl, points[0]))
    for x, following in pairwise(points[1:]):
        ahead = x + 0.6 * velocity
        velocity = 0.6 * velocity - 0.2 * h @ gradient(bowl, ahead)
        assert_close(following, x + velocity)
        h = bfgs(h, following - ahead, gradient(bowl, following) - gradient(bowl, ahead))


def test_naq_restarts_rather_than_raise_the_loss():
    def losses(restart):
        optimizer, points = iterates(
            torchqn.NAQ, rosenbrock, START, 30, momentum=0.95, restart=restart
        )
        return optimizer.report.restarts, torch.stack([rosenbrock(point) for point in points])

    restarts, restarted = losses(True)
    assert restarts > 0
    assert restarted.diff().max() < 0 < losses(False)[1].diff().max()


@pytest.mark.parametrize("restart", [None, 3, "powell"])
@pytest.mark.parametrize("formula", ["fr", "pr", "pr+", "hs", "hs+"])
def test_conjugate_directions(formula, restart):
    _, points = iterates(
        torchqn.NonlinearCG, rosenbrock, START, 9, formula=formula, restart=restart, c2=0.01
    )
    g = gradients_at(rosenbrock, points)
    d = -g[0]
    for k, step in enumerate(points.diff(dim=0)):
        assert_close(step / step.norm(), d / d.norm())
        new, y = g[k + 1], g[k + 1] - g[k]
        beta = {
            "fr": new @ new / (g[k] @ g[k]),
            "pr": new @ y / (g[k] @ g[k]),
            "hs": new @ y / (d @ y),
        }[formula[:2]]
        is_due = (
            abs(new @ g[k]) >= 0.2 * new @ new
            if restart == "powell"
            else restart and (k + 1) % restart == 0
        )
        d = -new + (0 if is_due or (formula.endswith("+") and beta < 0) else beta) * d


def test_exact_steps_make_lbfgs_and_cg_agree_and_finish_in_nine():
    matrix = positive_definite([1 + index % 9 for index in range(50)])
    target = torch.randn(50, dtype=torch.float64)
    start = torch.zeros(50, dtype=torch.float64)
    runs = [
        iterates(
            make,
            lambda x: x @ matrix @ x / 2 - target @ x,
            start,
            50,
            line_search_fn="exact",
            tolerance_grad=1e-10,
        )
        for make in (partial(torchqn.LBFGS, initial_scaling=False), torchqn.NonlinearCG)
    ]
    assert [(run.report.iterations, run.report.status) for run, _ in runs] == [
        (9, "gradient_tolerance")
    ] * 2
    assert_close(runs[0][1], runs[1][1], rtol=0, atol=1e-11)
    assert_close(runs[0][1][-1], torch.linalg.solve(matrix, target))


def test_the_heavy_ball_is_sgd_and_nesterov_is_its_look_ahead():
    for nesterov in (False, True):
        _, points = iterates(
            torchqn.GradientDescent,
            bowl,
            START,
            10,
            lr=0.1,
            momentum=0.8,
            nesterov=nesterov,
            line_search_fn=None,
        )
        x = START.clone().requires_grad_()
        peer = torch.optim.SGD([x], lr=0.1, momentum=0.8, nesterov=nesterov)
        for point, move in zip(points[1:], points.diff(dim=0), strict=True):
            x.grad = gradient(bowl, x)
            peer.step()
            assert_close(x.detach(), point + 0.8 * move if nesterov else point)


def test_newton_takes_newtons_step():
    optimizer, points = iterates(torchqn.Newton, bowl, START, 1, line_search_fn=None)
    inverse = torch.func.hessian(bowl)(START).inverse()
    assert_close(points[1], START - inverse @ gradient(bowl, START))
    assert_is_model(optimizer, inverse)


@over(
    {
        kind.__name__: kind
        for kind in (torchqn.Newton, torchqn.SR1, torchqn.LSR1, torchqn.SampledLSR1)
    }
)
def test_negative_curvature_leads_away_from_a_saddle(make):
    x = variable(1, 1e-3)
    train(make([x]), lambda: x[0] ** 2 + (x[1] ** 2 - 1) ** 2)
    assert x.abs().tolist() == pytest.approx([0, 1], abs=1e-6)


def test_inverse_hessian_product_takes_either_form_and_checks_it():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params, max_iter=3)
    vector = torch.randn(6, dtype=torch.float64)
    assert torch.equal(optimizer.inverse_hessian_product(vector), vector)
    optimizer.step(problem)
    first, second = optimizer.inverse_hessian_product([vector[:4].view(2, 2), vector[4:]])
    assert torch.equal(
        torch.cat([first.flatten(), second]), optimizer.inverse_hessian_product(vector)
    )
    with pytest.raises(ValueError, match="needs 6 real values"):
        optimizer.inverse_hessian_product(vector[1:])
    with pytest.raises(ValueError, match="tensor 0 must be like its parameter"):
        optimizer.inverse_hessian_product([vector[:4], vector[4:]])


@pytest.mark.parametrize("kind", [torchqn.LBFGS, torchqn.LSR1])
def test_the_spectrum_of_a_compact_model_needs_no_square_matrix(kind):
    problem = Bowl([(300_000,)])
    optimizer = kind(problem.params, max_iter=3)
    optimizer.step(problem)
    vector = torch.randn(300_000, dtype=torch.float64)
    spectrum = optimizer.spectrum()
    assert (
        spectrum.smallest
        <= vector @ optimizer.inverse_hessian_product(vector) / (vector @ vector)
        <= spectrum.largest
    )
