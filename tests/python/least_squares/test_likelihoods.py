"""LevenbergMarquardt on convex losses that are no sums of squares."""

import copy

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchqn
from fits import TIMES, decay, fitted, noise
from problems import assert_same_state, flat, gradient, variable
from support import networks

X = noise((120, 4))
Z = X @ torch.tensor([0.8, -0.5, 0.3, 0], dtype=torch.float64)
RANDOM = torch.Generator().manual_seed(0)
LABELS, COUNTS = Z.sigmoid().bernoulli(generator=RANDOM), torch.poisson(Z.exp(), RANDOM)
WEIGHTS, NOISY = 0.5 + X[:, 0].abs(), Z + noise(120, seed=1)
CLASSES = (X[:, :3] + noise((120, 3), seed=2)).argmax(1)
ONE_HOT = functional.one_hot(CLASSES).double()


def fit(loss, start, **options):
    return torchqn.minimize(loss, start, "LevenbergMarquardt", **options)


def inverse_hessian(loss, x):
    return torch.autograd.functional.hessian(loss, x).view(x.numel(), -1).inverse()


def distance_to_minimum(loss, x):
    """In standard deviations, by Newton's method."""
    slopes = gradient(loss, x).flatten()
    return (slopes @ inverse_hessian(loss, x) @ slopes).sqrt()


def bernoulli(p):
    return -(LABELS * p.log() + (1 - LABELS) * (1 - p).log()).sum()


def huber(r):
    return torch.where(r.abs() < 1, r**2 / 2, r.abs() - 0.5).sum()


# Summed losses of a linear predictor, whose Gauss-Newton matrix must be the Hessian.
OF_PREDICTOR = {
    "logits": lambda z: functional.binary_cross_entropy_with_logits(z, LABELS, reduction="sum"),
    "weighted logits": lambda z: functional.binary_cross_entropy_with_logits(
        z, LABELS, WEIGHTS, pos_weight=z.new_tensor(2), reduction="none"
    ).sum(),
    "probabilities": lambda z: functional.binary_cross_entropy(
        z.sigmoid(), LABELS, WEIGHTS, reduction="sum"
    ),
    "sigmoid by hand": lambda z: bernoulli(1 / (1 + (-z).exp())),
    "probit": lambda z: bernoulli(torch.special.ndtr(z)),
    "softplus": lambda z: functional.softplus(z).sum() - LABELS @ z,
    "log-sigmoid": lambda z: -functional.logsigmoid((2 * LABELS - 1) * z).sum(),
    "where": lambda z: -torch.where(LABELS == 1, z.sigmoid().log(), (-z).sigmoid().log()).sum(),
    "distribution": lambda z: -torch.distributions.Bernoulli(logits=z).log_prob(LABELS).sum(),
    "Poisson": lambda z: functional.poisson_nll_loss(z, COUNTS, full=True, reduction="sum"),
    "Poisson of rates": lambda z: functional.poisson_nll_loss(
        z.exp(), COUNTS, log_input=False, reduction="sum"
    ),
    "Poisson, masked": lambda z: (
        (m := z.exp()).sum() - (COUNTS[COUNTS > 0] * m[COUNTS > 0].log()).sum()
    ),
    "Poisson, xlogy": lambda z: ((m := z.exp()) - torch.xlogy(COUNTS, m)).sum(),
    "gamma": lambda z: ((COUNTS + 1) / (m := z.exp()) + m.log()).sum(),
    "log-cosh": lambda z: (z - NOISY).cosh().log().sum(),
    "fourth power": lambda z: (z - NOISY).pow(4).sum(),
    "Huber by hand": lambda z: huber(z - NOISY),
    "with squares": lambda z: bernoulli(z.sigmoid()) + (z[1:] - z[:-1]).square().sum(),
}
OF_LOGITS = {
    "cross-entropy": lambda z: functional.cross_entropy(z, CLASSES, reduction="sum"),
    "weights and smoothing": lambda z: functional.cross_entropy(
        z, CLASSES, WEIGHTS[:3], ignore_index=1, label_smoothing=0.1, reduction="sum"
    ),
    "soft labels": lambda z: functional.cross_entropy(z, X[:, :3].softmax(1), reduction="sum"),
    "nll_loss": lambda z: functional.nll_loss(z.log_softmax(1), CLASSES, reduction="sum"),
    "images": lambda z: functional.cross_entropy(
        z.view(4, 5, 6, 3).movedim(3, 1), CLASSES.view(4, 5, 6), reduction="sum"
    ),
    "log of softmax": lambda z: -z.softmax(1)[range(120), CLASSES].log().sum(),
    "logsumexp": lambda z: (z.logsumexp(1) - z[range(120), CLASSES]).sum(),
}


def assert_is_newtons_fit(loss, start, iterations=15, **options):
    result = fit(loss, start, **options)
    assert result.success
    assert result.nit <= iterations
    assert distance_to_minimum(loss, result.x) < 1e-3
    expected = inverse_hessian(loss, result.x)
    errors = expected.diag().sqrt()
    departures = (result.covariance(kind="likelihood") - expected) / errors / errors[:, None]
    assert departures.abs().max() < 1e-5


@pytest.mark.parametrize("name", OF_PREDICTOR)
def test_a_linear_model_has_newtons_curvature(name):
    assert_is_newtons_fit(lambda w: OF_PREDICTOR[name](X @ w), [0] * 4)


@pytest.mark.parametrize("name", OF_LOGITS)
def test_a_softmax_has_a_block_for_each_sample(name):
    start = torch.zeros(4, 3, dtype=torch.float64)
    assert_is_newtons_fit(lambda w: OF_LOGITS[name](X @ w) + w.square().sum() / 2, start)


def test_a_prior_need_not_be_a_square():
    assert_is_newtons_fit(lambda w: OF_PREDICTOR["logits"](X @ w) + 9 * w.cosh().sum(), [0] * 4)


def test_a_loss_that_is_flat_at_the_start_gets_going():
    def loss(w):
        return huber(X @ w - NOISY - 100 * X.sum(1))

    assert_is_newtons_fit(loss, [0] * 4, iterations=60)


def test_logistic_regression_on_raw_features():
    data = pytest.importorskip("sklearn.datasets").load_breast_cancer()
    x = functional.pad(torch.tensor(data.data[:, :10]), (0, 1), value=1)
    y, loss = torch.tensor(data.target).double(), torch.nn.BCEWithLogitsLoss(reduction="sum")
    assert_is_newtons_fit(lambda w: loss(x @ w, y), [0] * 11)
    layer = torch.nn.Linear(10, 1).double()
    optimizer = fitted(layer.parameters(), lambda: loss(layer(x[:, :10])[:, 0], y), max_iter=30)
    assert optimizer.report.converged


@pytest.mark.slow
def test_softmax_regression_on_raw_digits():
    data = pytest.importorskip("sklearn.datasets").load_digits()
    x, y = torch.tensor(data.data), torch.tensor(data.target)
    result = fit(
        lambda w: functional.cross_entropy(x @ w, y, reduction="sum") + w.square().sum() / 2,
        torch.zeros(64, 10, dtype=torch.float64),
    )
    assert result.success
    assert result.nit <= 30
    assert result.jac.abs().max() < 1e-4


@pytest.mark.parametrize("solver", ["dense", "low_rank"])
@pytest.mark.parametrize("background", [2, 0.3])
@pytest.mark.parametrize("form", ["once", "twice", "loop"])
def test_counts_around_a_curve(form, background, solver):
    truth = torch.tensor([60, 0.8, background], dtype=torch.float64)
    counts = torch.poisson(decay(truth, 2 * TIMES), torch.Generator().manual_seed(0))
    assert (counts == 0).any()

    def loss(p):
        m = decay(p, 2 * TIMES)
        if form == "loop":
            return sum(own - y * own.log() for own, y in zip(m, counts, strict=True))
        return (m - counts * (m if form == "once" else decay(p, 2 * TIMES)).log()).sum()

    result = fit(loss, [40, 1, 3], solver=solver)
    assert result.success
    assert result.nit <= 30
    assert distance_to_minimum(loss, result.x) < 1e-2
    expected = inverse_hessian(loss, result.x).diag().sqrt()
    assert_close(result.standard_errors(), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("family", ["Binomial", "Poisson", "Gamma"])
@pytest.mark.parametrize("seed", range(6))
def test_generalised_linear_models_agree_with_statsmodels(seed, family):
    api = pytest.importorskip("statsmodels.api")
    torch.manual_seed(seed)
    size, dtype = 2 + seed, torch.float32 if seed % 3 == 2 else torch.float64
    units = 10 ** (3 * torch.randn(size, dtype=torch.float64).clamp(-1, 1))
    x = (torch.randn(200, size, dtype=torch.float64) + 0.5) * units
    z = x @ (torch.randn_like(units) / units / size)
    y, peer, loss = {
        "Binomial": (
            z.sigmoid().bernoulli(),
            api.families.Binomial(),
            lambda u, y: functional.softplus(u) - y * u,
        ),
        "Poisson": (torch.poisson(z.exp()), api.families.Poisson(), lambda u, y: u.exp() - y * u),
        "Gamma": (
            z.exp() * torch.empty_like(z).exponential_(),
            api.families.Gamma(api.families.links.Log()),
            lambda u, y: y * (-u).exp() + u,
        ),
    }[family]
    expected = api.GLM(y.numpy(), x.numpy(), peer).fit(method="newton", scale=1.0, tol=1e-12)
    result = fit(lambda w: loss(x.to(dtype) @ w, y.to(dtype)).sum(), torch.zeros(size, dtype=dtype))
    errors = torch.tensor(expected.bse)
    assert result.success
    assert ((result.x - torch.tensor(expected.params)) / errors).abs().max() < 0.02
    assert_close(result.standard_errors(), errors, rtol=1e-2, atol=0)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, reduction: functional.binary_cross_entropy_with_logits(
            z[:, 0], LABELS, reduction=reduction
        ),
        lambda z, reduction: functional.poisson_nll_loss(z[:, 0], COUNTS, reduction=reduction),
        lambda z, reduction: functional.cross_entropy(z, CLASSES, WEIGHTS[:3], reduction=reduction),
        lambda z, reduction: functional.cross_entropy(z, ONE_HOT, reduction=reduction),
    ],
)
def test_a_mean_has_the_error_bars_of_the_sum(loss):
    shares = torch.tensor([1, -1, 0.5], dtype=torch.float64)
    of_mean, of_sum = (
        fit(lambda w, own=own: loss((X @ w)[:, None] * shares, own), [0] * 4)
        for own in ("mean", "sum")
    )
    assert_close(of_mean.covariance(), of_sum.covariance(), rtol=1e-4, atol=0)


def test_a_mean_beside_a_penalty_has_the_error_bars_of_the_sum():
    def loss(w):
        return OF_PREDICTOR["logits"](X @ w) + 1.2 * w.square().sum()

    def of_mean(w):
        return functional.binary_cross_entropy_with_logits(X @ w, LABELS) + w.square().sum() / 100

    result = fit(of_mean, [0] * 4)
    assert_close(result.covariance(), inverse_hessian(loss, result.x))


def test_a_log_likelihood_may_be_maximised():
    w = variable(0, 0, 0, 0)
    optimizer = fitted([w], lambda: -OF_PREDICTOR["logits"](X @ w), maximize=True)
    expected = fit(lambda w: OF_PREDICTOR["logits"](X @ w), [0] * 4)
    assert_close((w.detach(), optimizer.covariance()), (expected.x, expected.covariance()))


@pytest.mark.filterwarnings("ignore:torchqn")
def test_separable_classes_have_no_error_bars_to_trust():
    result = fit(lambda w: functional.softplus(-Z.sign() * (X @ w)).sum(), [0] * 4, max_iter=25)
    assert result.fun < 1e-6
    assert (result.standard_errors(kind="likelihood") > result.x.abs()).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_network_takes_the_generalised_gauss_newton_step(dtype):
    net = networks.perceptron((4, 5, 3)).to(dtype)
    wide, start = copy.deepcopy(net).double(), flat(net.parameters()).double()
    logits = wide(X)
    rows = [
        flat(torch.autograd.grad(own, wide.parameters(), retain_graph=True))
        for own in logits.flatten()
    ]
    jacobian, p = torch.stack(rows), logits.detach().softmax(1)
    matrix = jacobian.T @ torch.block_diag(*(own.diag() - own.outer(own) for own in p)) @ jacobian
    slopes = jacobian.T @ (p - functional.one_hot(CLASSES)).flatten()
    expected = -torch.linalg.solve(matrix + 0.01 * matrix.trace() * torch.eye(len(start)), slopes)
    optimizer = fitted(
        net.parameters(),
        lambda: functional.cross_entropy(net(X.to(dtype)), CLASSES),
        max_iter=1,
        initial_damping=0.01,
        corrections=0,
    )
    assert set(optimizer.jacobian_methods()) == {"one_pass"}
    assert_close(flat(net.parameters()) - start, expected, rtol=0, atol=1e-5)


REFUSED = {
    "L1": (lambda z, w: (z - NOISY).abs().sum(), "L1.*Abs"),
    "L1 of a curve": (lambda z, w: functional.l1_loss(z.exp() + 99, NOISY), "L1.*Abs"),
    "lasso": (lambda z, w: bernoulli(z.sigmoid()) + w.abs().sum(), "L1.*Abs"),
    "1-norm": (lambda z, w: (z - NOISY).norm(1), "L1.*Norm"),
    "hinge": (lambda z, w: (1 - z * LABELS).clamp(min=0).sum(), "L1.*Clamp"),
}
# With few values, these have Newton's steps.
REFUSED_IF_LARGE = {
    "energy": (lambda z, w: (z**2 / 2 - NOISY * z).sum(), "linear term"),
    "concave": (lambda z, w: (z + 99).log().sum(), "not convex.*Log"),
    "negative squares": (lambda z, w: -(z - NOISY).square().sum(), "negative weight"),
    "waves": (lambda z, w: (z - 3 * NOISY).cos().sum(), "not convex.*Cos"),
    "learned variance": (
        lambda z, w: functional.gaussian_nll_loss(z, NOISY, w[0].exp().expand(120)),
        "no known curvature.*Div",
    ),
}


@pytest.mark.parametrize("name", REFUSED | REFUSED_IF_LARGE)
def test_other_losses_are_refused_before_anything_moves(name):
    loss, cause = (REFUSED | REFUSED_IF_LARGE)[name]
    w, points = variable(0.1, 0.2, 0.3, 0.4, *[0] * 200 * (name in REFUSED_IF_LARGE)), []
    optimizer = torchqn.LevenbergMarquardt([w])
    before = copy.deepcopy(optimizer.state_dict())

    def closure():
        points.append(w.tolist())
        return loss(X @ w[:4], w)

    with pytest.raises(ValueError, match=f"{cause}.*Use SSBroyden"):
        optimizer.step(closure)
    assert points == [w.tolist()]
    assert_same_state(optimizer.state_dict(), before)


def test_the_minibatch_class_names_the_likelihood_that_it_refuses():
    w = variable(0, 0, 0, 0)
    with pytest.raises(ValueError, match=r"BinaryCrossEntropyWithLogits.*LevenbergMarquardt"):
        torchqn.StochasticGaussNewton([w]).step(lambda: OF_PREDICTOR["logits"](X @ w))
    assert not w.any()
