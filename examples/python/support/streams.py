"""Problems whose loss draws a new batch at each call. Each is made from a seed, in float32.

The error is the root mean square on unseen points, and for an equation it is relative.
"""

import math
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from support import data_files
from support.equations import derivatives, laplacian, relative_error
from support.networks import Problem, perceptron

Batch = tuple[Tensor, Tensor]


def _fit(model: nn.Module, draw: Callable[[], Batch], unseen: Batch) -> Problem:
    def mean_square(batch: Batch) -> Tensor:
        return nn.functional.mse_loss(model(batch[0]), batch[1])

    return Problem(
        [*model.parameters()],
        lambda: mean_square(draw()),
        lambda: math.sqrt(mean_square(unseen).item()),
    )


def _fit_to_data(model: nn.Module, inputs: Tensor, targets: Tensor, batch_size: int) -> Problem:
    """A random fifth of the rows is held out."""
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    held, seen = order.tensor_split([len(order) // 5])

    def draw() -> Batch:
        rows = seen[torch.randint(len(seen), (batch_size,))]
        return inputs[rows], targets[rows]

    return _fit(model, draw, (inputs[held], targets[held]))


def wave_and_bump(points: Tensor) -> Tensor:
    a, b, c, d = points.split(1, dim=1)
    return torch.sin(3 * a * b) + a * torch.exp(-2 * (c - d) ** 2)


def stream(
    seed: int, noise: float = 0, activation: type[nn.Module] = nn.Tanh, width: int = 64
) -> Problem:
    """A function of four variables, at 256 new points of [-1, 1]^4 in each batch."""
    torch.manual_seed(seed)
    model = perceptron((4, width, width, 1), lambda _: activation())
    unseen = 2 * torch.rand(10_000, 4) - 1

    def draw() -> Batch:
        points = 2 * torch.rand(256, 4) - 1
        values = wave_and_bump(points)
        return points, values + noise * torch.randn_like(values) if noise else values

    return _fit(model, draw, (unseen, wave_and_bump(unseen)))


def _cube_boundary(count: int, dimensions: int) -> Tensor:
    axes = torch.randint(dimensions, (count, 1))
    return torch.rand(count, dimensions).scatter_(1, axes, torch.rand(count, 1).round())


def poisson_5d(seed: int) -> Problem:
    """Poisson's equation on the unit cube, at 200 new inner and 100 new boundary points."""
    torch.manual_seed(seed)
    model = perceptron((5, 64, 64, 1))

    def exact(at: Tensor) -> Tensor:
        return torch.cos(math.pi * at).sum(1, keepdim=True)

    def loss() -> Tensor:
        inner, boundary = torch.rand(200, 5, requires_grad=True), _cube_boundary(100, 5)
        source = math.pi**2 * exact(inner.detach())
        residual = laplacian(derivatives(model(inner), inner), inner) + source
        return residual.square().mean() + (model(boundary) - exact(boundary)).square().mean()

    return Problem([*model.parameters()], loss, relative_error(model, exact, torch.rand(10_000, 5)))


def heat_2d(seed: int) -> Problem:
    """u_t = Laplacian(u) / 20 with SiLU, at 128 new inner points and 64 of the cube's sides."""
    torch.manual_seed(seed)
    model = perceptron((3, 32, 32, 32, 1), lambda _: nn.SiLU())

    def exact(at: Tensor) -> Tensor:
        x, y, t = (math.pi * at).split(1, dim=1)
        return torch.sin(x) * torch.sin(2 * y) * torch.exp(-math.pi * t / 4)

    def loss() -> Tensor:
        inner, sides = torch.rand(128, 3, requires_grad=True), _cube_boundary(64, 3)
        sides[:, 2] %= 1  # The last time is not given, so its points go to the first.
        u_x, u_y, u_t = derivatives(model(inner), inner)
        residual = u_t - laplacian((u_x, u_y), inner) / 20
        return residual.square().mean() + (model(sides) - exact(sides)).square().mean()

    return Problem([*model.parameters()], loss, relative_error(model, exact, torch.rand(10_000, 3)))


def _standardised(values: Tensor) -> Tensor:
    return ((values - values.mean(0)) / values.std(0)).float()


def ijcnn(seed: int, path: Path) -> Problem:
    """Least squares on the 35,000 labels of ijcnn1, which are -1 and 1."""
    torch.manual_seed(seed)
    inputs, labels = data_files.read_libsvm(path)
    model = perceptron((22, 64, 64, 1))
    return _fit_to_data(model, _standardised(inputs.to_dense()), labels.float()[:, None], 256)


def diabetes(seed: int) -> Problem:
    """scikit-learn's 442 patients (Efron et al. 2004). So few need a penalty on the weights."""
    from sklearn.datasets import load_diabetes

    torch.manual_seed(seed)
    inputs, targets = (_standardised(torch.tensor(own)) for own in load_diabetes(return_X_y=True))
    plain = _fit_to_data(perceptron((10, 32, 32, 1)), inputs, targets[:, None], 64)

    def loss() -> Tensor:
        return plain.loss() + 0.01 * sum(own.square().sum() for own in plain.params)

    return Problem(plain.params, loss, plain.error)


def image(seed: int) -> Problem:
    """The grey values of scikit-learn's photograph of a flower, from sines of a pixel's place."""
    from sklearn.datasets import load_sample_image

    torch.manual_seed(seed)
    grey = torch.tensor(load_sample_image("flower.jpg")[::2, ::2] / 255).float().mean(2)
    places = torch.cartesian_prod(*(torch.linspace(0, 1, side) for side in grey.shape))
    angles = places @ (30 * torch.randn(2, 32))
    features = torch.cat([angles.sin(), angles.cos()], 1)
    model = perceptron((64, 64, 64, 1), lambda _: nn.ReLU())
    return _fit_to_data(model, features, grey.reshape(-1, 1), 256)
