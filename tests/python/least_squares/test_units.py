"""Units and dtypes change no verdict."""

import pytest
import torch
from torch import nn

import torchqn
from fits import TIMES, assert_agrees, decay, decay_data, dense_fit, fitted, noise, peak
from problems import DEFAULTS, over, rosenbrock, train, variable
from support import networks


def solve_with(method, loss, start):
    """The success and the solution, by `minimize` or as a batch of one."""
    if method == "batch":
        result = torchqn.minimize_batch(lambda rows: loss(rows[0])[None], [start])
        return result.success.item(), result.x[0]
    result = torchqn.minimize(loss, start, method)
    return result.success, result.x


@pytest.mark.parametrize(
    ("unit", "start"), [(1e-12, 1), (1e-9, 1), (1e-30, 1), (1e-30, 1e-30), (1e9, 1e9), (1e12, 1e12)]
)
def test_a_decay_in_any_units(unit, start):
    p, data = variable(start, 1, start), decay_data()
    expected = dense_fit(lambda q: decay(q) - data, [1, 1, 0]).in_units([unit, 1, unit])
    assert_agrees(fitted([p], lambda: decay(p) - unit * data), expected)


def loss_of_the_best_line(data):
    columns = torch.stack([TIMES, torch.ones_like(TIMES)], 1)
    return (columns @ torch.linalg.pinv(columns) @ data - data).square().sum().item()


@pytest.mark.parametrize("unit", [1e9, 1e12])
@pytest.mark.filterwarnings("ignore:torchqn.*on a plateau")
def test_a_decay_that_degenerates_into_a_line_is_no_success(unit):
    """From so far off, the rate goes to zero while the height and the offset grow and cancel."""
    p, data = variable(1, 1, 1), decay_data()
    report = fitted([p], lambda: decay(p) - unit * data).report
    assert report.loss < 1.01 * loss_of_the_best_line(unit * data)
    assert report.converged == (p[1].item() == pytest.approx(0.8, abs=0.03))


@pytest.mark.parametrize("method", ["LBFGS", "BFGS", "SSBroyden", "batch"])
@pytest.mark.parametrize(("unit", "start"), [(1e-12, 1e-12), (1e-12, 1), (1e-9, 1)])
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_other_methods_solve_tiny_data(method, unit, start):
    data = decay_data()

    def loss(p):
        return (decay(p) - unit * data).square().sum()

    expected = dense_fit(lambda q: decay(q) - data, [1, 1, 0]).in_units([unit, 1, unit])
    success, x = solve_with(method, loss, [start, 1, start])
    if success:
        assert ((x - expected.x) / expected.errors).abs().max() < 0.1
    else:
        # From the farthest start, a dense model may follow the decay into a line.
        assert (method, unit, start) in [("BFGS", 1e-12, 1), ("SSBroyden", 1e-12, 1)]
        assert loss(x) < 1.01 * loss_of_the_best_line(unit * data)


@pytest.mark.parametrize("method", ["LBFGS", "BFGS", "LevenbergMarquardt", "batch"])
@pytest.mark.parametrize("centre", [0, 1e-12])
def test_a_minimum_near_the_origin_is_told_from_one_at_it(method, centre):
    weights, calls = torch.arange(1.0, 11).double(), []

    def loss(x):
        calls.append(None)
        return (weights * (x - centre) ** 2).sum()

    success, x = solve_with(method, loss, weights.tolist())
    assert success
    assert (x - centre).abs().max() < (1e-5 * centre or 1e-7)
    assert len(calls) < (200 if centre else 50)


@pytest.mark.parametrize("seed", range(8))
def test_a_fit_that_is_as_good_as_float32_allows_is_a_success(seed):
    t = torch.linspace(5880, 5920, 81)
    data = (peak((900, 5899, 3), t.double()) + noise(81, 10, seed)).float()
    p = variable(800, 5898, 4, dtype=torch.float32)
    expected = dense_fit(lambda q: peak(q, t.double()) - data.double(), p.tolist())
    assert_agrees(fitted([p], lambda: peak(p, t) - data), expected)


@pytest.mark.parametrize("deviation", [1e-6, 1e-9, 1e-12])
def test_a_nearly_exact_fit_has_its_own_small_error_bars(deviation):
    p, data = variable(1, 1, 0), decay_data(deviation)
    expected = dense_fit(lambda q: decay(q) - data, [1, 1, 0])
    assert_agrees(fitted([p], lambda: decay(p) - data), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_exact_fit_is_a_success(dtype, unit):
    p, data = variable(unit, 1, 0, dtype=dtype), (unit * decay_data(0)).to(dtype)
    assert fitted([p], lambda: decay(p, TIMES.to(dtype)) - data).report.converged
    assert p.tolist() == pytest.approx([3 * unit, 0.8, 0.5 * unit], rel=50 * torch.finfo(dtype).eps)


def test_a_linear_layer_whose_features_have_very_different_units():
    units = torch.tensor([1e-9, 1e9], dtype=torch.float64)
    layer, x = nn.Linear(2, 1, bias=False).double(), noise((30, 2))
    nn.init.zeros_(layer.weight)
    y = x.sum(1) + noise(30, 0.1, seed=1)
    expected = dense_fit(lambda q: x @ q - y, [0, 0]).in_units(1 / units)
    optimizer = fitted(layer.parameters(), lambda: layer(x * units)[:, 0] - y, max_iter=60)
    assert_agrees(optimizer, expected)


WAVELENGTHS = torch.linspace(480, 520, 81, dtype=torch.float64)
LINE = peak((5, 501, 2), WAVELENGTHS) + noise(81, 0.1)
NEAR_THE_LINE = [4, 500, 3]


def loss_of_the_peak(p):
    return (peak(p, WAVELENGTHS) - LINE).square().sum()


@pytest.mark.parametrize("method", ["LevenbergMarquardt", "LBFGS", "SR1", "batch"])
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_a_start_where_the_model_is_flat_is_no_success_and_a_nearer_one_is(method):
    assert not solve_with(method, loss_of_the_peak, [1, 0, 1])[0]
    expected = dense_fit(lambda q: peak(q, WAVELENGTHS) - LINE, NEAR_THE_LINE)
    success, x = solve_with(method, loss_of_the_peak, NEAR_THE_LINE)
    assert success
    assert ((x - expected.x) / expected.errors).abs().max() < 0.1


@pytest.mark.parametrize("make", [torchqn.LevenbergMarquardt, torchqn.LBFGS])
def test_a_flat_start_is_explained_and_a_nearer_one_needs_no_warning(make):
    p, near = variable(1, 0, 1), variable(*NEAR_THE_LINE)
    with pytest.warns(UserWarning, match="does not depend on"):
        report = train(make([p]), lambda: loss_of_the_peak(p), 2)
    assert report.status == "precision_limit"
    assert train(make([near]), lambda: loss_of_the_peak(near), 2).converged


@pytest.mark.parametrize("options", [{}, {"tolerance_grad": 1e-7}])
def test_a_peak_that_misses_the_data_is_noticed_beside_a_background_that_fits(options):
    p = variable(1, 0, 1, 0)
    with pytest.warns(UserWarning, match="on a plateau"):
        report = fitted([p], lambda: peak(p, WAVELENGTHS) + p[3] - LINE, **options).report
    assert report.status == "precision_limit"
    assert p[3].item() == pytest.approx(LINE.mean().item())


def test_a_value_that_the_model_does_not_use_gets_a_warning_and_is_no_plateau():
    p = variable(1, 1, 1, 5)
    with pytest.warns(UserWarning, match="does not depend on"):
        assert fitted([p], lambda: decay(p.exp()[:3]) - decay_data()).report.converged


@over({**DEFAULTS, "LevenbergMarquardt": torchqn.LevenbergMarquardt})
def test_a_start_at_the_minimum_is_a_success(make):
    x = variable(1, 1)
    assert train(make([x]), lambda: rosenbrock(x) + 5, 1).status == "gradient_tolerance"


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@over(
    {
        "LevenbergMarquardt": torchqn.LevenbergMarquardt,
        "StochasticGaussNewton": torchqn.StochasticGaussNewton,
        "LBFGS": torchqn.LBFGS,
        "SSBroyden": torchqn.SSBroyden,
        "SR1": torchqn.SR1,
    }
)
def test_an_unused_narrow_parameter_changes_nothing(make, dtype):
    def final_loss(extra):
        torch.manual_seed(0)
        net = networks.perceptron((2, 6, 1), nn.BatchNorm1d, lambda _: nn.Tanh())
        x = torch.randn(60, 2)
        optimizer = make([*net.parameters(), *extra])

        def loss():
            return (net(x)[:, 0] - x.sin().prod(1)).square().mean()

        first = loss().item()
        report = train(optimizer, loss, 1)
        assert loss() < 0.9 * first
        return report.loss

    assert final_loss([variable(0.5, dtype=dtype)]) == pytest.approx(final_loss([]), rel=0.01)


@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("make", [torchqn.LBFGS, torchqn.SSBroyden, torchqn.LevenbergMarquardt])
def test_a_narrow_parameter_excuses_no_error_in_a_wider_one(make, dtype, weight):
    x, narrow = variable(-120, 100, dtype=dtype), variable(1, dtype=torch.bfloat16)

    def loss():
        own = (narrow.to(dtype) - 0.3).square().sum()
        return 1e-4 * rosenbrock(x) + (own if weight else 0)

    report = train(make([x, narrow], max_iter=3000), loss, 1)
    assert report.converged
    assert x.tolist() == pytest.approx([1, 1], abs=0.01)


@pytest.mark.parametrize("make", [torchqn.LBFGS, torchqn.LevenbergMarquardt])
def test_a_float16_parameter_does_not_limit_the_range_of_the_others(make):
    x, narrow = variable(1e4), variable(1, dtype=torch.float16)
    train(make([x, narrow]), lambda: ((x / 1e5 - 3) ** 2 + (narrow.double() - 2) ** 2).sum(), 3)
    assert (x.item(), narrow.item()) == pytest.approx((3e5, 2), rel=1e-3)
