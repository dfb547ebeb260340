"""The catalogue of test problems, and the grid of optimizers that the tests run over."""

from collections import Counter
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchqn

CLASSES = [
    kind
    for kind in map(vars(torchqn).get, torchqn.__all__)
    if isinstance(kind, type)
    and issubclass(kind, torchqn.Optimizer)
    and kind is not torchqn.Optimizer
]

FOR_SQUARES = {
    kind.__name__: kind for kind in (torchqn.LevenbergMarquardt, torchqn.StochasticGaussNewton)
}

# Every class that takes a closure with any loss, with its defaults.
DEFAULTS = {
    kind.__name__: kind
    for kind in CLASSES
    if kind not in (torchqn.StochasticMLBFGS, *FOR_SQUARES.values())
}

# Those, and a variant for each other way of putting the parts together.
ITERATIVE = {
    **DEFAULTS,
    "LBFGS-short": partial(torchqn.LBFGS, history_size=2),
    "LBFGS-armijo-damped": partial(torchqn.LBFGS, line_search_fn="armijo", damping=True),
    "LBFGS-fixed": partial(torchqn.LBFGS, line_search_fn=None, lr=0.5),
    "LBFGS-adaptive-hvp": partial(torchqn.LBFGS, line_search_fn="adaptive", pairs="hvp"),
    "LBFGS-bfloat16": partial(torchqn.LBFGS, history_size=3, history_dtype=torch.bfloat16),
    "MLBFGS-hybrid": partial(torchqn.MLBFGS, line_search_fn="hybrid"),
    "NAQ-limited": partial(torchqn.NAQ, history_size=3, line_search_fn="wolfe"),
    "NAQ-sampled": partial(torchqn.NAQ, history_size=4, pairs="hvp"),
    "SampledLBFGS-hvp": partial(torchqn.SampledLBFGS, pairs="hvp"),
    "SampledLSR1-differences": partial(torchqn.SampledLSR1, pairs="hvp", hvp="finite_difference"),
    "SampledLBFGS-krylov": partial(torchqn.SampledLBFGS, history_size=3, sampling="krylov"),
    "SampledLSR1-krylov": partial(
        torchqn.SampledLSR1, history_size=3, pairs="hvp", sampling="krylov"
    ),
    "BFGS-dfp-exact": partial(torchqn.BFGS, update="dfp", line_search_fn="exact"),
    "BFGS-greenstadt": partial(torchqn.BFGS, update="greenstadt_identity"),
    "BFGS-self-scaled": partial(torchqn.BFGS, self_scaling=True),
    "SSBroyden-limited": partial(torchqn.SSBroyden, history_size=2),
    "SSBroyden-bfloat16": partial(torchqn.SSBroyden, history_size=2, history_dtype=torch.bfloat16),
    "NonlinearCG-restarted": partial(torchqn.NonlinearCG, formula="fr", restart=3),
    "heavy-ball": partial(torchqn.GradientDescent, momentum=0.5),
    "nesterov": partial(torchqn.GradientDescent, momentum=0.5, nesterov=True),
}
BOUNDED = {"LBFGS-bounded": partial(torchqn.LBFGS, bounds=(-0.5, 1.25))}
STOCHASTIC = {
    "stochastic": partial(
        torchqn.StochasticMLBFGS, lr=0.03, update_period=2, beta=0.5, momentum=0.5
    )
}
ALL = {**ITERATIVE, **BOUNDED, **STOCHASTIC, **FOR_SQUARES}


def over(grid):
    """Runs a test with each optimizer of a grid as its argument `make`."""
    return pytest.mark.parametrize("make", grid.values(), ids=grid.keys())


def one_at_a_time(make, params, **options):
    """An optimizer whose step() is one iteration."""
    optimizer = make(params, **options)
    for group in optimizer.param_groups:
        if "max_iter" in group:
            group["max_iter"] = 1
    return optimizer


def variable(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def bowl(x):
    """Convex, coupled and not quadratic, with a minimum of 0 where all values are 1."""
    error = x - 1
    weights = torch.linspace(0.3, 3, len(x), dtype=x.dtype, device=x.device)
    squares = error.square()
    return (
        weights * (squares / 2 + squares / (1 + (1 + squares).sqrt()))
    ).sum() + error.mean() ** 2


class Bowl:
    """`bowl` over tensors of these shapes."""

    def __init__(self, shapes=((2, 2), (2,)), dtype=torch.float64, device="cpu"):
        self.params = [
            torch.zeros(shape, dtype=dtype, device=device, requires_grad=True) for shape in shapes
        ]

    def __call__(self):
        return bowl(torch.cat([param.flatten() for param in self.params]))

    def error(self):
        return (flat(self.params) - 1).abs().max().item()


class Quadratic:
    """Its closure sets the gradient by hand, and allocates no vector."""

    def __init__(self, curvatures):
        self.x = torch.ones_like(curvatures, requires_grad=True)
        self._curvatures = curvatures
        self._gradient = torch.empty_like(curvatures)

    def __call__(self):
        self.x.grad = torch.mul(self._curvatures, self.x.detach(), out=self._gradient)
        return self._gradient.dot(self.x.detach()) / 2

    def vectors_allocated_by(self, optimizer):
        """In one step()."""
        with torch.autograd.profiler.profile(profile_memory=True) as profile:
            optimizer.step(self)
        events = profile.kineto_results.events()
        return sum(max(event.nbytes(), 0) // self.x.nbytes for event in events)


def with_backward(loss):
    """torch's kind of closure, except that it clears nothing."""

    def closure():
        value = loss()
        value.backward()
        return value

    return closure


def train(optimizer, closure, steps=10):
    for _ in range(steps):
        optimizer.step(closure)
    return optimizer.report


def gradient(function, x):
    return torch.func.grad(function)(x.detach())


def iterates(make, function, start, iterations, **options):
    """The optimizer, and the start with each accepted point after it."""
    x = start.detach().clone().requires_grad_()
    points = [start.detach()]
    settings = {"max_iter": iterations, "tolerance_grad": 0, "tolerance_change": 0, **options}
    optimizer = make([x], callback=lambda _: points.append(x.detach().clone()), **settings)
    optimizer.step(lambda: function(x))
    return optimizer, torch.stack(points)


def positive_definite(eigenvalues):
    size = len(eigenvalues)
    rotation, _ = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64))
    return (rotation * torch.as_tensor(eigenvalues, dtype=torch.float64)) @ rotation.T


def inverse_hessian(optimizer, size):
    units = torch.eye(size, dtype=torch.float64)
    return torch.stack([optimizer.inverse_hessian_product(unit) for unit in units])


def assert_same_state(actual, expected):
    """Bit for bit, through dicts and lists."""
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_same_state(actual[key], expected[key])
    elif isinstance(expected, list | tuple):
        for own, other in zip(actual, expected, strict=True):
            assert_same_state(own, other)
    elif isinstance(expected, torch.Tensor):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    else:
        assert actual == expected


def assert_state_kept(actual, saved):
    """Every field of an earlier release's state is there, bit for bit. There may be more."""
    for own, fields in zip(actual["param_groups"], saved["param_groups"], strict=True):
        assert_same_state({name: own[name] for name in fields}, fields)
    for index, fields in saved["state"].items():
        fields = dict(
            (f"{name}_is", {own: True}) if isinstance(own, str) else (name, own)
            for name, own in fields.items()
        )
        names = fields.keys() - {"format_version"}
        assert_same_state(
            {name: actual["state"][index][name] for name in names},
            {name: fields[name] for name in names},
        )


class OperatorCount(TorchDispatchMode):
    """Counts the operators that are called while it is entered, by their names."""

    def __init__(self):
        super().__init__()
        self._calls = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self._calls[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))

    def of(self, *names):
        return sum(self._calls[name] for name in names)
