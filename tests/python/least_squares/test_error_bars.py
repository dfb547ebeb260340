"""What `covariance()` counts as an observation, and when it must not be trusted."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from fits import assert_agrees, decay, decay_data, dense_fit, fitted, noise
from problems import flat, variable

DATA = decay_data()
KEEP = torch.arange(40) % 3 == 0

MASKED = {
    "squares indexed": lambda r: (r**2)[KEEP].sum(),
    "squares weighted": lambda r: (KEEP * r**2).sum(),
    "squares chosen": lambda r: torch.where(KEEP, r**2, 0).mean(),
    "residuals weighted": lambda r: KEEP * r,
    "residuals filled": lambda r: r.masked_fill(~KEEP, 0).norm(),
}


@pytest.mark.parametrize("name", MASKED)
def test_a_masked_entry_is_no_observation(name):
    p = variable(1, 1, 0)
    expected = dense_fit(lambda q: (decay(q) - DATA)[KEEP], [1, 1, 0])
    assert_agrees(fitted([p], lambda: MASKED[name](decay(p) - DATA)), expected)


@pytest.mark.parametrize("as_loss", [False, True])
def test_a_direct_measurement_of_a_parameter_is_an_observation(as_loss):
    params, measured = [variable(own) for own in (1, 1, 0)], 0.5 + noise(12, 0.1, seed=1)

    def blocks():
        own = decay(params) - DATA, *(params[2] - value for value in measured)
        return sum(block.square().sum() for block in own) if as_loss else own

    expected = dense_fit(lambda q: torch.cat([decay(q) - DATA, q[2] - measured]), [1, 1, 0])
    assert_agrees(fitted(params, blocks), expected)


def test_a_penalty_on_the_size_of_the_parameters_is_no_observation():
    p = variable(1, 1, 0)
    optimizer = fitted([p], lambda: (decay(p) - DATA, 0.1 * p))
    jacobian = torch.func.jacfwd(decay)(p.detach())
    variance = (decay(p) - DATA).square().sum().item() / 37
    expected = variance * (jacobian.T @ jacobian + 0.01 * torch.eye(3)).inverse()
    assert_close(optimizer.covariance(), expected, rtol=1e-6, atol=0)


FREQUENCIES = torch.logspace(-2, 2, 40, dtype=torch.float64)


def impedance(p):
    return p[0] + p[1] / (1 + 1j * FREQUENCIES * p[2])


MODULI = {
    "squared": lambda r: (r.abs() ** 2).sum(),
    "over a deviation": lambda r: (r.abs() / 0.1).square().mean(),
    "returned": torch.abs,
    "against zeros": lambda r: functional.mse_loss(r.abs(), 0 * FREQUENCIES),
    "norm": lambda r: torch.linalg.vector_norm(r) ** 2,
}


@pytest.mark.parametrize("name", MODULI)
def test_a_complex_modulus_is_two_residuals(name):
    p, data = variable(1, 1, 1), impedance((2, 5, 0.5)) + torch.view_as_complex(noise((40, 2), 0.1))
    expected = dense_fit(lambda q: torch.view_as_real(impedance(q) - data).flatten(), [1, 1, 1])
    optimizer = fitted([p], lambda: MODULI[name](impedance(p) - data))
    assert_agrees(optimizer, expected)
    assert optimizer.report.evaluations < 40


def affine(q, x):
    return x.double() @ q[:2] + q[2]


@pytest.mark.parametrize("unit", [1, 8192, 1e12, 1e-12])
def test_the_units_of_one_term_do_not_blind_the_check_of_the_jacobian(unit):
    layer, x = nn.Linear(2, 1), torch.randn(64, 2)
    y = x.sum(1) + 0.1 * torch.randn(64)

    def loss():
        u = layer(x)[:, 0]
        return ((unit * u - unit * y) ** 2 / unit**2 + 30 * (u - u.roll(1)) ** 2).sum()

    def residuals(q):
        u = affine(q, x)
        return torch.cat([u - y, 30**0.5 * (u - u.roll(1))])

    optimizer = fitted(layer.parameters(), loss)
    assert_agrees(optimizer, dense_fit(residuals, [0, 0, 0]))
    assert optimizer.jacobian_methods() == ["one_pass"] * 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("points", [65, 257, 513, 702, 4097, 20_000])
def test_one_residual_that_joins_two_rows_is_seen_among_any_number(points, dtype):
    layer, x = nn.Linear(2, 1).to(dtype), torch.randn(points, 2).to(dtype)
    y = x.sum(1) + 0.1 * torch.randn(points)
    weights = torch.ones_like(y).index_fill(0, torch.tensor(points - 1), 1000)

    def residuals(u):
        return torch.cat([(u - y)[:-1], u[-1:] - u[:1]])

    optimizer = fitted(layer.parameters(), lambda: weights @ residuals(layer(x)[:, 0]) ** 2)
    expected = dense_fit(lambda q: weights.sqrt() * residuals(affine(q, x)), [0, 0, 0])
    assert_agrees(optimizer, expected)


@pytest.mark.parametrize("options", [{"max_iter": 2}, {"max_eval": 4}, {"tolerance_change": 1}])
def test_error_bars_away_from_the_minimum_come_with_a_warning(options):
    p = variable(1, 1, 0)
    optimizer = fitted([p], lambda: decay(p) - DATA, **options)
    with pytest.warns(UserWarning, match="not converged"):
        optimizer.covariance()


def test_error_bars_below_a_parameters_rounding_come_with_a_warning():
    params, data = [variable(1, dtype=torch.bfloat16), variable(1), variable(0)], decay_data(1e-4)
    optimizer = fitted(params, lambda: decay([own.double() for own in params]) - 1.01 * data)
    assert optimizer.report.converged
    with pytest.warns(UserWarning, match="float64"):
        optimizer.covariance()


def hubers_covariance(jacobian, influence, slope):
    """Huber (1981), section 7.6, from the first two derivatives of the loss by each residual."""
    rows, size = jacobian.shape
    correction = 1 + size / rows * slope.var(correction=0) / slope.mean() ** 2
    variance = influence.square().sum() / (rows - size) / slope.mean() ** 2
    return correction**2 * variance * (jacobian.T @ jacobian).inverse()


ROBUST = {
    "huber": lambda r: functional.huber_loss(r, 0 * DATA, delta=0.03, reduction="none"),
    "smooth l1": lambda r: functional.smooth_l1_loss(r, 0 * DATA, beta=0.03, reduction="none"),
    "cauchy": lambda r: (r / 0.05).square().log1p(),
    "soft l1": lambda r: (1 + (r / 0.03) ** 2).sqrt(),
}


@pytest.mark.parametrize("outer", [torch.sum, lambda terms: terms.mean().sqrt()])
@pytest.mark.parametrize("name", ROBUST)
def test_a_robust_loss_has_hubers_covariance(name, outer):
    p, data = variable(3, 1, 0.4), DATA + 0.5 * (torch.arange(40) % 9 == 4)
    optimizer = fitted([p], lambda: outer(ROBUST[name](decay(p) - data)))
    r = (decay(p) - data).detach().requires_grad_()
    (influence,) = torch.autograd.grad(ROBUST[name](r).sum(), r, create_graph=True)
    (slope,) = torch.autograd.grad(influence.sum(), r)
    expected = hubers_covariance(torch.func.jacfwd(decay)(p.detach()), influence.detach(), slope)
    assert_close(optimizer.covariance(), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.square().mean().sqrt(),
        lambda r: r.square().sum().log(),
        lambda r: r.norm(),
        lambda r: r.view(-1, 4).norm(dim=1).square().sum(),
        lambda r: functional.huber_loss(r, 0 * DATA, delta=10),
    ],
)
def test_a_function_of_the_whole_sum_is_no_robust_loss(loss):
    p = variable(1, 1, 0)
    expected = dense_fit(lambda q: decay(q) - DATA, [1, 1, 0])
    assert_agrees(fitted([p], lambda: loss(decay(p) - DATA)), expected)


@pytest.mark.slow
def test_robust_error_bars_match_the_scatter_of_repeated_fits():
    def fit(seed):
        is_outlier = noise(40, seed=1000 + seed) > 1.3
        p, data = variable(3, 0.8, 0.5), decay_data(0.02 + 0.2 * is_outlier, seed)
        optimizer = fitted([p], lambda: functional.huber_loss(decay(p), data, delta=0.02))
        return torch.stack([flat([p]), optimizer.covariance().diag().sqrt()])

    values, errors = torch.stack([fit(seed) for seed in range(200)]).unbind(1)
    coverage = ((values - torch.tensor([3, 0.8, 0.5])).abs() < errors).double().mean()
    assert 0.6 < coverage < 0.76


def test_the_result_of_minimize_warns_too():
    result = torchqn.minimize(
        lambda p: decay(p) - DATA, [1, 1, 0], "LevenbergMarquardt", max_iter=1
    )
    with pytest.warns(UserWarning, match="not converged"):
        result.covariance()
