"""minimize_batch: its results, the independence of its problems, and how it calls the function."""

import numpy as np
import pytest
import scipy.optimize
import torch

import random_problems
import torchqn
from batch_models import Fits, one_by_one
from batches import FIELDS, assert_same_rows
from torchqn import minimize_batch

BOX = (torch.tensor([-3.0, -3.0]), torch.tensor([0.8, 5.0]))


# No transcendental function, whose last bit might depend on a row's place in a vector register.
def valley(x, ends):
    return 100 * (x[:, 1] - x[:, 0] * x[:, 0]).square() + (ends - x[:, 0]).square()


def valleys(count=40, dtype=torch.float64, device="cpu"):
    return torch.randn(count, 2, dtype=dtype).to(device), 2 * torch.rand(count, dtype=dtype).to(
        device
    )


def bowl(x):
    return (x - 1).square().flatten(1).sum(1)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-3), (torch.float64, 1e-6)])
@pytest.mark.parametrize("bounds", [None, BOX])
def test_it_finds_known_minima(dtype, tolerance, bounds, device):
    x0, ends = valleys(dtype=dtype, device=device)
    result = minimize_batch(valley, x0, (ends,), bounds=bounds)
    first = ends if bounds is None else ends.clamp_max(0.8)
    assert result.success.all()
    torch.testing.assert_close(result.x, torch.stack([first, first**2], 1), atol=tolerance, rtol=0)
    x = result.x.clone().requires_grad_()
    losses = valley(x, ends)
    torch.testing.assert_close(result.fun, losses.detach())
    torch.testing.assert_close(result.jac, torch.autograd.grad(losses.sum(), x)[0])


def test_each_minimum_is_that_of_minimize_and_scipy_in_about_as_many_evaluations():
    peaks = Fits("peak", 30)
    lower, upper = torch.tensor([1.5, -1.5, 0.7, 0]), torch.tensor([3, 1.5, 1.2, 0.2])
    options = {"bounds": (lower, upper), "history_size": 10}
    result = peaks.solve("LBFGS", **options)
    alone = [
        torchqn.minimize(peaks.loss, peaks.start[0], args=(own,), **options) for own in peaks.data
    ]
    assert result.success.all()
    torch.testing.assert_close(result.x, torch.stack([own.x for own in alone]), atol=1e-6, rtol=0)
    assert result.nfev.sum() < 1.2 * sum(own.nfev for own in alone)
    free = peaks.solve("LBFGS").fun
    torch.testing.assert_close(free, one_by_one(peaks), atol=0, rtol=1e-5)


def test_bounded_least_squares_in_many_variables_agree_with_scipy():
    matrices, targets = torch.randn(5, 60, 40).double(), 5 * torch.randn(5, 60).double()
    result = minimize_batch(
        lambda x, a, b: ((a @ x[..., None])[..., 0] - b).square().sum(1),
        torch.zeros(5, 40).double(),
        (matrices, targets),
        bounds=(-0.5, 1),
    )
    assert result.success.all()
    for x, a, b in zip(result.x, matrices, targets, strict=True):
        expected = scipy.optimize.lsq_linear(a, b, (-0.5, 1), "bvls").x
        np.testing.assert_allclose(x, expected, atol=1e-5)


def test_without_bounds_the_iterates_are_those_of_lbfgs():
    x0, ends = valleys(10)
    result = minimize_batch(valley, x0, (ends,), history_size=3, max_iter=8)
    for i in range(10):
        alone = torchqn.minimize(
            lambda x, end: valley(x[None], end), x0[i], args=(ends[i],), history_size=3, max_iter=8
        )
        torch.testing.assert_close(result.x[i], alone.x, atol=1e-7, rtol=0)
        assert (result.nit[i], result.nfev[i]) == (alone.nit, alone.nfev)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bounds", [None, BOX])
def test_a_result_does_not_depend_on_the_neighbours_the_order_or_the_threads(dtype, bounds):
    x0, ends = valleys(300, dtype)
    whole = minimize_batch(valley, x0, (ends,), bounds=bounds)
    for rows in ([7], [299, 3, 150, 3], torch.randperm(300).tolist()):
        assert_same_rows(
            whole, minimize_batch(valley, x0[rows], (ends[rows],), bounds=bounds), rows
        )
    torch.set_num_threads(2)
    assert_same_rows(whole, minimize_batch(valley, x0, (ends,), bounds=bounds), list(range(300)))


@pytest.mark.parametrize("fixed_shapes", [False, True])
def test_a_problem_that_fails_changes_no_other(fixed_shapes):
    x0, ends = valleys()
    signs = torch.ones_like(ends)
    clean = minimize_batch(valley, x0[3:], (ends[3:],))
    ends[0], x0[1, 0], signs[2] = torch.nan, torch.inf, -1

    def with_gradient_signs(x, ends, signs):
        return valley(x.detach() + signs[:, None] * (x - x.detach()), ends)

    with pytest.warns(UserWarning, match="(?s)line_search_failed: 1.*non_finite: 2") as caught:
        result = minimize_batch(with_gradient_signs, x0, (ends, signs), fixed_shapes=fixed_shapes)
    assert len(caught) == 1
    assert result.status[:3] == ["non_finite", "non_finite", "line_search_failed"]
    assert not result.success[:3].any()
    assert torch.equal(result.x[:3], x0[:3])
    assert_same_rows(result, clean, list(range(3, 40)))


def test_a_search_retreats_from_where_the_loss_is_nan():
    result = minimize_batch(lambda x: x - x.log(), torch.logspace(-3, 3, 20, dtype=torch.float64))
    assert result.success.all()
    torch.testing.assert_close(result.x, torch.ones_like(result.x), atol=1e-6, rtol=0)


def test_a_gradient_of_zeros_that_has_no_memory_is_read():
    x0 = torch.randn(4, 2)
    result = minimize_batch(lambda x: x.sgn().sum(1), x0)
    assert torch.equal(result.jac, torch.zeros(4, 2))
    assert torch.equal(result.x, x0)


def test_no_problem_waits_and_finished_ones_are_dropped():
    x0, ends = valleys()
    calls = []

    def recorded(x, rows, all_ends):
        calls.append(rows.tolist())
        return valley(x, all_ends[rows])

    result = minimize_batch(recorded, x0, (torch.arange(40),), args=(ends,))
    assert calls == [(result.nfev > call).nonzero()[:, 0].tolist() for call in range(len(calls))]
    assert len(calls) == result.nfev.max() > result.nfev.min()


def test_fixed_shapes_serve_a_function_that_closes_over_its_data_and_compile_once():
    x0, ends = valleys()
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    compiled = torch.compile(lambda x: valley(x, ends), backend=backend, dynamic=False)
    fixed = minimize_batch(compiled, x0, fixed_shapes=True)
    assert len(graphs) == 1
    assert_same_rows(minimize_batch(valley, x0, (ends,)), fixed, list(range(40)))


def test_a_function_that_needs_all_rows_is_told_of_fixed_shapes():
    x0, ends = valleys(2)
    with pytest.raises(ValueError, match=r"shape \[1\], got shape \[2\].*fixed_shapes"):
        minimize_batch(lambda x: valley(x, ends), x0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_problem_stays_in_its_own_box(dtype):
    x0, ends = valleys(dtype=dtype)
    lower = torch.rand(40, 2, dtype=torch.float64) - 1
    upper = lower + 2 * torch.rand(40, 1)

    def inside(x, ends, lower, upper):
        assert ((lower <= x) & (x <= upper)).all()
        return valley(x, ends)

    assert minimize_batch(inside, x0, (ends, lower, upper), bounds=(lower, upper)).success.all()


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [((2, None), [2, 2, 2]), ((None, [0, 3, -1]), [0, 1, -1]), ((np.full(3, 0.5), 0.5), [0.5] * 3)],
)
def test_bounds_may_be_numbers_lists_or_arrays(bounds, expected):
    result = minimize_batch(bowl, np.zeros((2, 3), int), bounds=bounds)
    torch.testing.assert_close(result.x, torch.tensor(2 * [expected], dtype=torch.float64))


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (4,), (4, 2, 3), (4, 0)])
def test_any_shape_works(shape):
    def fun(x):
        assert len(x) > 0
        assert x.shape[1:] == shape[1:]
        return bowl(x[..., None])

    result = minimize_batch(fun, torch.zeros(shape))
    torch.testing.assert_close(result.x, torch.ones(shape))
    assert result.jac.shape == shape
    assert {len(getattr(result, name)) for name in (*FIELDS, "status")} == {shape[0]}
    assert result.success.all()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_it_works_in_any_grad_mode_and_gives_no_other_tensor_a_gradient(mode):
    weight = torch.tensor(2.0, requires_grad=True)
    with mode():
        targets = torch.randn(3, 5).T
        result = minimize_batch(lambda x, own: weight * bowl(x * own), 1 / targets + 1, targets)
    torch.testing.assert_close(result.x * targets, torch.ones(5, 3), atol=1e-3, rtol=0)
    assert weight.grad is None
    assert not result.x.requires_grad


@pytest.mark.parametrize(("option", "field"), [("max_iter", "nit"), ("max_eval", "nfev")])
@pytest.mark.parametrize("limit", [1, 2, 7])
def test_limits_hold_for_each_problem(option, field, limit):
    x0, ends = valleys()
    x0[0], ends[0] = 1, 1
    result = minimize_batch(valley, x0, (ends,), **{option: limit})
    assert result.status == ["gradient_tolerance", *39 * [option]]
    assert getattr(result, field)[1:].eq(limit).all()
    assert torch.equal(result.fun, valley(result.x, ends))
    assert (result.fun <= valley(x0, ends)).all()


def test_a_tolerance_of_the_users_is_absolute():
    x0, ends = valleys()
    default = minimize_batch(valley, x0, (ends,))
    by_gradient = minimize_batch(valley, x0, (ends,), tolerance_grad=0.01)
    by_change = minimize_batch(valley, x0, (ends,), tolerance_change=1e-4)
    assert set(by_gradient.status) == {"gradient_tolerance"}
    assert by_gradient.jac.abs().max() <= 0.01
    assert set(by_change.status) == {"change_tolerance"}
    assert max(by_gradient.nit.sum(), by_change.nit.sum()) < default.nit.sum()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_default_tests_are_relative(scale):
    x0, ends = valleys()
    result = minimize_batch(lambda x, ends: scale * valley(x, ends), x0, (ends,))
    assert result.success.all()
    torch.testing.assert_close(result.x[:, 0], ends, atol=1e-5, rtol=0)


def test_random_problems_make_no_false_claim_and_miss_few():
    runs = random_problems.run_in_batches(range(300))
    assert [run.seed for run in runs if run.is_false] == []
    smooth = [run for run in runs if run.problem.family in random_problems.SMOOTH]
    assert sum(run.is_solved for run in smooth) > 0.9 * len(smooth)
    assert random_problems.share_claimed(smooth) > 0.95


def test_a_callback_sees_each_round_and_can_stop_the_rest():
    x0, ends = valleys()
    x0[0], ends[0] = 1, 1
    seen = []
    result = minimize_batch(
        valley, x0, (ends,), callback=lambda own: seen.append(own) or len(seen) == 5
    )
    assert result.status == ["gradient_tolerance", *39 * ["stopped"]]
    assert seen[-1].status == ["gradient_tolerance", *39 * ["max_iter"]]
    assert [own.nfev[1] for own in seen] == [1, 2, 3, 4, 5]
    assert torch.equal(seen[0].x, x0)
    assert torch.equal(seen[-1].x, result.x)
    assert str(result).splitlines() == [
        "1 of 40 problems converged",
        "  gradient_tolerance: 1",
        "  stopped: 39. Stopped by the callback.",
    ]


def test_a_progress_bar_is_drawn_on_request(capsys):
    minimize_batch(bowl, torch.zeros(3, 2))
    assert capsys.readouterr() == ("", "")
    result = minimize_batch(bowl, torch.zeros(3, 2), progress=True)
    assert capsys.readouterr().err.endswith(f"#] 3/3 finished in {result.nfev.max()} rounds\n")


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_passes_through_and_leaves_the_start(error):
    x0, ends = valleys()
    before = x0.clone()
    calls = iter(range(100))

    def fun(x, ends):
        if next(calls) == 5:
            x.detach().zero_()
            raise error
        return valley(x, ends)

    with pytest.raises(error):
        minimize_batch(fun, x0, (ends,), bounds=BOX)
    assert torch.equal(x0, before)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fun": lambda x: x.sum()}, ValueError, r"fun must .* shape \[4\], got shape \[\]"),
        ({"fun": lambda x: x}, ValueError, r"fun must .* got shape \[4, 2\]"),
        ({"fun": lambda _: 1.0}, TypeError, "fun must return a tensor of losses, got a float"),
        ({"fun": lambda x: bowl(x).long()}, TypeError, "fun must return a real floating-point"),
        ({"fun": lambda x: bowl(x).detach()}, ValueError, "fun returned losses with no gradient"),
        ({"fun": None}, TypeError, "fun must be callable"),
        ({"x0": torch.tensor(1.0)}, ValueError, "x0 must have a row for each problem"),
        ({"x0": torch.zeros(4, 2).half()}, TypeError, "x0 must be float32 or float64, got Half"),
        ({"x0": torch.eye(2).to_sparse()}, TypeError, "x0 must be a plain dense tensor"),
        (
            {"batch_args": (torch.ones(4), torch.ones(3))},
            ValueError,
            r"batch_args\[1\].* 4 .*\[3\]",
        ),
        ({"batch_args": ("text",)}, TypeError, r"batch_args\[0\] must be a tensor"),
        ({"bounds": (torch.zeros(3), None)}, ValueError, r"lower bound has shape \[3\]"),
        ({"bounds": (1, 0)}, ValueError, "bounds: a lower bound is above"),
        ({"bounds": (torch.nan, 0)}, ValueError, "bounds: .*NaN"),
        ({"bounds": [(0, 1), (0, 5)]}, TypeError, "bounds: .*could be"),
        ({"bounds": [(0, 1)] * 3}, TypeError, r"bounds must be a pair \(lower, upper\)"),
        ({"history_size": 0}, ValueError, "history_size must be in"),
        ({"tolerance_grad": -1}, ValueError, "tolerance_grad must be at least 0"),
        ({"callback": 3}, TypeError, "callback must be callable"),
        ({"max_bytes": 100}, ValueError, r"needs \d+ bytes .* above max_bytes=100"),
        ({"x0": torch.zeros(1).expand(10**6, 10**6)}, ValueError, "needs 116\\d{12} bytes"),
    ],
)
def test_misuse_is_refused_by_name(change, error, message):
    with pytest.raises(error, match=message):
        minimize_batch(**{"fun": bowl, "x0": torch.zeros(4, 2), **change})
