"""Full-batch training problems, with torch's default initialisation. Each is made from a seed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor, nn

Device = torch.device | str


@dataclass
class Problem:
    params: list[Tensor]
    loss: Callable[[], Tensor]
    model: nn.Module = field(default_factory=nn.Identity)


def perceptron(widths: Sequence[int], *between: Callable[[int], nn.Module]) -> nn.Sequential:
    """Linear layers of these widths. Each of `between` makes a module for a width; tanh if none."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        if layers:
            layers += [make(inputs) for make in between] or [nn.Tanh()]
        layers.append(nn.Linear(inputs, outputs))
    return nn.Sequential(*layers)


def regression(model: nn.Module, inputs: Tensor, targets: Tensor, device: Device) -> Problem:
    model, inputs, targets = model.to(device), inputs.to(device), targets.to(device)
    return Problem(
        [*model.parameters()], lambda: nn.functional.mse_loss(model(inputs), targets), model
    )


def surface(points: Tensor) -> Tensor:
    x, y = points.split(1, dim=1)
    return torch.sin(5 * x) * torch.cos(3 * y + 2 * x**2)


def square_points(count: int) -> Tensor:
    return 2 * torch.quasirandom.SobolEngine(2).draw(count) - 1


def surface_fit(seed: int, device: Device = "cpu") -> Problem:
    """33,537 parameters, for sin(5x) cos(3y + 2x^2) at 1,000 points."""
    torch.manual_seed(seed)
    points = square_points(1000)
    return regression(perceptron((2, 128, 128, 128, 1)), points, surface(points), device)


@cache
def digit_images() -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """scikit-learn's digits in [-1, 1]: 1,348 images and labels to train on, and 449 held out."""
    from sklearn.datasets import load_digits

    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    images, labels = images[order].float() / 8 - 1, labels[order]
    held = len(labels) // 4
    return images[held:], labels[held:], images[:held], labels[:held]


def penalised_cross_entropy(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    """The penalty is in the loss, so that every optimizer minimises the same function."""
    penalty = sum(weight.square().sum() for weight in model.parameters())
    return nn.functional.cross_entropy(model(images), labels) + 5e-5 * penalty


def classification(model: nn.Module, device: Device) -> Problem:
    images, labels = (own.to(device) for own in digit_images()[:2])
    model = model.to(device)
    return Problem([*model.parameters()], lambda: penalised_cross_entropy(model, images, labels))


def classifier(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    return classification(perceptron((64, 64, 64, 64, 64, 10)), device)


def autoencoder(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    images = digit_images()[0]
    return regression(perceptron((64, 64, 32, 8, 32, 64, 64)), images, images, device)


def relu_classifier(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    return classification(perceptron((64, 64, 64, 10), lambda _: nn.ReLU()), device)


def convolutional_classifier(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    layers = nn.Conv2d(1, 8, 3, 2), nn.SiLU(), nn.Conv2d(8, 32, 3), nn.SiLU(), nn.Flatten()
    return classification(
        nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers, nn.Linear(32, 10)), device
    )


def normalised_fit(seed: int, device: Device = "cpu") -> Problem:
    """LayerNorm and GELU, for a function of six variables."""
    torch.manual_seed(seed)
    points = torch.randn(1000, 6)
    targets = (points[:, :3] * points[:, 3:].tanh()).sum(1, keepdim=True).sin()
    model = perceptron((6, 48, 48, 1), nn.LayerNorm, lambda _: nn.GELU())
    return regression(model, points, targets, device)


def relu_fit(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    points = square_points(1000)
    return regression(
        perceptron((2, 64, 64, 1), lambda _: nn.ReLU()), points, surface(points), device
    )


def attention_fit(seed: int, device: Device = "cpu") -> Problem:
    """One transformer layer, which learns to take from each token the mean of them all."""
    torch.manual_seed(seed)
    tokens = torch.randn(64, 6, 16)
    layer = nn.TransformerEncoderLayer(16, 2, 32, 0.0, "gelu", batch_first=True, norm_first=True)
    return regression(layer, tokens, (tokens - tokens.mean(1, keepdim=True)).tanh(), device)


def poisson(seed: int, device: Device = "cpu") -> Problem:
    """A physics-informed network for -u'' = f on [-1, 1], with a penalty on the two ends."""
    torch.manual_seed(seed)
    model = perceptron((1, 48, 48, 1), lambda _: nn.SiLU()).to(device)
    x = torch.linspace(-1, 1, 200, device=device)[:, None].requires_grad_()
    source = sum(k * torch.sin(k * math.pi * x.detach()) for k in (1, 3, 5))

    def loss() -> Tensor:
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend + source).square().mean() + 10 * u[[0, -1]].square().sum()

    return Problem([*model.parameters()], loss)


def quadratic(seed: int, device: Device = "cpu") -> Problem:
    """5,000 variables, with curvatures from 1 to 10,000."""
    torch.manual_seed(seed)
    x = torch.randn(5000, dtype=torch.float64).to(device).requires_grad_()
    curvatures = torch.logspace(0, 4, 5000, dtype=torch.float64, device=device)
    return Problem([x], lambda: curvatures @ x.square() / 2)


def chained_rosenbrock(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    x = (torch.randn(300, dtype=torch.float64) / 10 - 1).to(device).requires_grad_()
    return Problem([x], lambda: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())
