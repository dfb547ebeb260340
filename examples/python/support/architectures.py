"""Small networks of the kinds that papers train, each on a problem with a known solution.

All are in float64, and are made from a seed. The error is the relative L2 error on points that the
loss does not use. Unless one says otherwise, it solves Poisson's equation on 400 points.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.func import hessian, vmap
from torch.nn import functional
from torch.nn.utils import parametrizations, parametrize

from support import equations
from support.networks import Problem, perceptron

WIDTHS = (2, 32, 32, 32, 1)


def _problem(model: nn.Module, loss: Callable[[], Tensor], error: Callable[[], float]) -> Problem:
    return Problem([*model.parameters()], loss, error)


def _solution(at: Tensor) -> Tensor:
    return torch.sin(math.pi * at[..., :1]) * torch.sin(2 * math.pi * at[..., 1:])


def _poisson(make: Callable[[], nn.Module], seed: int, by_hessian: bool = False) -> Problem:
    torch.manual_seed(seed)
    model, points = make().double(), equations.sobol(400, "cpu")
    source = 5 * math.pi**2 * _solution(points.detach())

    def field(at: Tensor) -> Tensor:
        x, y = at[..., :1], at[..., 1:]
        return 16 * x * (1 - x) * y * (1 - y) * model(2 * at - 1)

    def laplacian() -> Tensor:
        if by_hessian:
            matrices = vmap(hessian(lambda at: field(at)[0]))(points.detach())
            return matrices.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
        return equations.laplacian(equations.derivatives(field(points), points), points)

    error = equations.relative_error(field, _solution, equations.grid(60, "cpu"))
    return _problem(model, lambda: (laplacian() + source).square().mean(), error)


def _fit(
    model: nn.Module, target: Callable[[Tensor], Tensor], inputs: Tensor, count: int
) -> Problem:
    """The first `count` inputs are for the loss, and the others for the error."""
    model, seen = model.double(), inputs[:count]
    values = target(seen)
    error = equations.relative_error(model, target, inputs[count:])
    return _problem(model, lambda: functional.mse_loss(model(seen), values), error)


class Gated(nn.Module):
    """Two encoders are mixed into each layer (Wang, Teng and Perdikaris 2021)."""

    def __init__(self) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(nn.Linear(2, 32) for _ in range(2))
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(WIDTHS))
        self.shares = nn.ParameterList(torch.tensor(0.5) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        u, v = (encoder(x).tanh() for encoder in self.encoders)
        hidden = self.layers[0](x).tanh()
        for layer, share in zip(self.layers[1:-1], self.shares, strict=True):
            gate = layer(hidden).tanh()
            hidden = share * (gate * u + (1 - gate) * v) + (1 - share) * hidden
        return self.layers[-1](hidden)


class Siren(nn.Module):
    """Sine activations, with the products written out (Sitzmann et al. 2020)."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(WIDTHS))

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = x.matmul(layer.weight.permute(1, 0)) + layer.bias.unsqueeze(-2)
            x = x if layer is self.layers[-1] else x.sin()
        return x


class Slope(nn.Module):
    """tanh with a learned slope for each feature (Jagtap, Kawaguchi and Karniadakis 2020)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.slope = nn.Parameter(torch.ones(width))

    def forward(self, x: Tensor) -> Tensor:
        return (self.slope * x).tanh()


class RowScales(nn.Module):
    """Random weight factorisation (Wang, Wang, Seidman and Perdikaris 2022)."""

    def forward(self, exponents: Tensor, directions: Tensor) -> Tensor:
        return exponents.exp() * directions

    def right_inverse(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        exponents = 1 + 0.1 * torch.randn(len(weight), 1)
        return exponents, weight / exponents.exp()


def _with_hidden_weights(change: Callable[[nn.Module], object]) -> nn.Module:
    model = perceptron(WIDTHS)
    for layer in model[:-1:2]:
        change(layer)
    return model


def _factorised(layer: nn.Module) -> None:
    parametrize.register_parametrization(layer, "weight", RowScales())


def layer_norm(seed: int) -> Problem:
    torch.manual_seed(seed)
    model = perceptron(WIDTHS, nn.LayerNorm, lambda _: nn.Tanh())
    points = 2 * equations.sobol(1500, "cpu").detach() - 1
    return _fit(model, lambda at: (2 * at[:, :1]).sin() * at[:, 1:].cos(), points, 500)


def _signals(count: int, length: int) -> Tensor:
    """Random sums of three sine modes, as [count, 1, length]."""
    times = torch.arange(length, dtype=torch.float64) / length
    modes = torch.sin(2 * math.pi * torch.arange(1, 4)[:, None] * times)
    return (2 * torch.rand(count, 1, 3, dtype=torch.float64) - 1) @ modes


def convolution(seed: int) -> Problem:
    torch.manual_seed(seed)
    layers = nn.Conv1d(1, 8, 5), nn.Conv1d(8, 8, 3, stride=2), nn.Conv1d(8, 8, 3, padding=1)
    hidden = (own for layer in layers for own in (layer, nn.Tanh()))
    model = nn.Sequential(*hidden, nn.Flatten(), nn.Linear(72, 1))
    return _fit(model, lambda signals: signals.square().mean(2).cos(), _signals(1000, 24), 500)


def rollout(seed: int, steps: int = 8) -> Problem:
    """A learned vector field, whose Euler steps are compared with a pendulum's."""
    torch.manual_seed(seed)
    model = perceptron((2, 32, 32, 2)).double()
    starts = 2 * equations.sobol(260, "cpu").detach() - 1

    def pendulum(z: Tensor) -> Tensor:
        return torch.stack([z[:, 1], -2 * z[:, 0].sin() - 0.3 * z[:, 1]], 1)

    def path(field: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        return torch.stack([z := z + 0.8 / steps * field(z) for _ in range(steps)])

    data = path(pendulum, starts[:60])
    error = equations.relative_error(partial(path, model), partial(path, pendulum), starts[60:])
    return _problem(model, lambda: functional.mse_loss(path(model, starts[:60]), data), error)


# ---- These had no part in tuning.


class FourierLayer(nn.Module):
    """A layer of a Fourier neural operator (Li et al. 2021)."""

    def __init__(self, width: int, modes: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(width, width, modes, dtype=torch.cdouble) / width)
        self.local = nn.Conv1d(width, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        modes = self.weight.shape[-1]
        spectrum = torch.fft.rfft(x)
        mixed = spectrum.new_zeros(spectrum.shape)
        mixed[..., :modes] = torch.einsum("bix,iox->box", spectrum[..., :modes], self.weight)
        return functional.gelu(torch.fft.irfft(mixed, x.shape[-1]) + self.local(x))


def fourier_operator(seed: int) -> Problem:
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Conv1d(1, 6, 1), FourierLayer(6, 5), FourierLayer(6, 5), nn.Conv1d(6, 1, 1)
    )
    return _fit(
        model, lambda u: (u.roll(1, 2) + u + u.roll(-1, 2)).sin() / 3, _signals(260, 16), 60
    )


class SplineLayer(nn.Module):
    """A Kolmogorov-Arnold layer (Liu et al. 2024), with Gaussians for its splines (Li 2024)."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.base = nn.Linear(inputs, outputs)
        self.coefficients = nn.Parameter(0.1 * torch.randn(outputs, inputs, 8))
        self.scales = nn.Parameter(torch.ones(outputs, inputs, 1))

    def forward(self, x: Tensor) -> Tensor:
        basis = (-((2 * x[..., None] - torch.linspace(-3.5, 3.5, 8)) ** 2) / 2).exp()
        splines = torch.einsum("bik,oik->bo", basis, self.scales * self.coefficients)
        return self.base(functional.silu(x)) + splines


class FourierFeatures(nn.Module):
    """Learned frequencies (Tancik et al. 2020)."""

    def __init__(self) -> None:
        super().__init__()
        self.frequencies = nn.Parameter(torch.randn(2, 16))

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([(phases := x @ self.frequencies).sin(), phases.cos()], -1)


class LowRank(nn.Module):
    """A frozen weight with a learned change of low rank (Hu et al. 2022)."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("frozen", torch.randn(32, 32) / 8)
        self.down = nn.Parameter(torch.randn(8, 32) / 6)
        self.up = nn.Parameter(torch.zeros(32, 8))

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.frozen + self.up @ self.down).tanh()


class SetEncoder(nn.Module):
    """Self-attention within each sample, and then a mean (Lee et al. 2019)."""

    def __init__(self) -> None:
        super().__init__()
        self.lift, self.head = nn.Linear(1, 8), nn.Linear(8, 1)
        self.block = nn.TransformerEncoderLayer(8, 2, 16, 0, "gelu", batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.block(self.lift(x)).mean(1))


def set_attention(seed: int) -> Problem:
    torch.manual_seed(seed)
    sets = 2 * torch.rand(1000, 6, 1, dtype=torch.float64) - 1
    return _fit(SetEncoder(), lambda own: own.var(1) + own.mean(1).sin(), sets, 500)


ARCHITECTURES: dict[str, Callable[[int], Problem]] = {
    "plain": partial(_poisson, lambda: perceptron(WIDTHS)),
    "gated": partial(_poisson, Gated),
    "sine": partial(_poisson, Siren),
    "slopes": partial(_poisson, lambda: perceptron(WIDTHS, Slope)),
    "weight_norm": partial(_poisson, lambda: _with_hidden_weights(parametrizations.weight_norm)),
    "factorised": partial(_poisson, lambda: _with_hidden_weights(_factorised)),
    "hessian": partial(_poisson, lambda: perceptron(WIDTHS), by_hessian=True),
    "layer_norm": layer_norm,
    "convolution": convolution,
    "rollout": rollout,
}
KEPT_ASIDE: dict[str, Callable[[int], Problem]] = {
    "fourier_operator": fourier_operator,
    "kolmogorov_arnold": partial(
        _poisson, lambda: nn.Sequential(SplineLayer(2, 8), SplineLayer(8, 8), SplineLayer(8, 1))
    ),
    "fourier_features": partial(
        _poisson, lambda: nn.Sequential(FourierFeatures(), perceptron((32, 32, 32, 1)))
    ),
    "low_rank": partial(
        _poisson,
        lambda: nn.Sequential(nn.Linear(2, 32), nn.Tanh(), LowRank(), LowRank(), nn.Linear(32, 1)),
    ),
    "set_attention": set_attention,
}
