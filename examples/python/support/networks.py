"""Full-batch training problems. Each is made from a seed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor, nn

Device = torch.device | str


@dataclass
class Problem:
    params: list[Tensor]
    loss: Callable[[], Tensor]
    #: How wrong the model is on points that the loss does not use.
    error: Callable[[], float]


def minibatch(size: int | None, *tensors: Tensor) -> Sequence[Tensor]:
    """The same random rows of each tensor, or all of them if there is no size."""
    if size is None:
        return tensors
    rows = torch.randint(len(tensors[0]), (size,))
    return [own[rows] for own in tensors]


def perceptron(
    widths: Sequence[int], *between: Callable[[int], nn.Module], glorot: bool = False
) -> nn.Sequential:
    """Linear layers of these widths. Each of `between` makes a module for a width; tanh if none.

    The initial weights are torch's default, or else Glorot's with biases of zero.
    """
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        if layers:
            layers += [make(inputs) for make in between] or [nn.Tanh()]
        layers.append(nn.Linear(inputs, outputs))
        if glorot:
            nn.init.xavier_normal_(layers[-1].weight)
            nn.init.zeros_(layers[-1].bias)
    return nn.Sequential(*layers)


def regression(
    model: nn.Module, target: Callable[[Tensor], Tensor], inputs: Tensor, seen: int, device: Device
) -> Problem:
    """The mean squared error: on the first `seen` inputs as the loss, on the rest as the error."""
    model, inputs = model.to(device), inputs.to(device)
    targets = target(inputs)

    def mean_square(rows: slice) -> Tensor:
        return nn.functional.mse_loss(model(inputs[rows]), targets[rows])

    return Problem(
        [*model.parameters()],
        lambda: mean_square(slice(seen)),
        lambda: mean_square(slice(seen, None)).item(),
    )


def surface(points: Tensor) -> Tensor:
    x, y = points.split(1, dim=1)
    return torch.sin(5 * x) * torch.cos(3 * y + 2 * x**2)


def square_points(count: int) -> Tensor:
    return 2 * torch.quasirandom.SobolEngine(2).draw(count) - 1


def surface_fit(seed: int, device: Device = "cpu") -> Problem:
    """33,537 parameters, for sin(5x) cos(3y + 2x^2) at 1,000 points."""
    torch.manual_seed(seed)
    model = perceptron((2, 128, 128, 128, 1))
    return regression(model, surface, square_points(3000), 1000, device)


def faint_fit(seed: int, device: Device = "cpu") -> Problem:
    """Runge's function with a height of 0.01, from 60 points: the loss is small from the start."""
    torch.manual_seed(seed)
    points = torch.cat([torch.linspace(-1, 1, count) for count in (60, 777)])[:, None].double()
    model = perceptron((1, 32, 32, 1)).double()
    return regression(model, lambda x: 0.01 / (1 + 25 * x**2), points, 60, device)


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
    """The error is the share of the held-out digits that it gets wrong."""
    images, labels, held_images, held_labels = (own.to(device) for own in digit_images())
    model = model.to(device)
    return Problem(
        [*model.parameters()],
        lambda: penalised_cross_entropy(model, images, labels),
        lambda: (model(held_images).argmax(1) != held_labels).float().mean().item(),
    )


def classifier(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    return classification(perceptron((64, 64, 64, 64, 64, 10)), device)


def autoencoder(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    images, _, held_images, _ = digit_images()
    model = perceptron((64, 64, 32, 8, 32, 64, 64))
    return regression(model, lambda x: x, torch.cat([images, held_images]), len(images), device)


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
    points = torch.randn(3000, 6)
    model = perceptron((6, 48, 48, 1), nn.LayerNorm, lambda _: nn.GELU())

    def target(x: Tensor) -> Tensor:
        return (x[:, :3] * x[:, 3:].tanh()).sum(1, keepdim=True).sin()

    return regression(model, target, points, 1000, device)


def relu_fit(seed: int, device: Device = "cpu") -> Problem:
    torch.manual_seed(seed)
    model = perceptron((2, 64, 64, 1), lambda _: nn.ReLU())
    return regression(model, surface, square_points(3000), 1000, device)


def attention_fit(seed: int, device: Device = "cpu") -> Problem:
    """One transformer layer, which learns to take from each token the mean of them all."""
    torch.manual_seed(seed)
    tokens = torch.randn(256, 6, 16)
    layer = nn.TransformerEncoderLayer(16, 2, 32, 0.0, "gelu", batch_first=True, norm_first=True)
    return regression(layer, lambda x: (x - x.mean(1, keepdim=True)).tanh(), tokens, 64, device)


def quadratic(seed: int, device: Device = "cpu") -> Problem:
    """5,000 variables, with curvatures from 1 to 10,000. The error is the distance left."""
    torch.manual_seed(seed)
    x = torch.randn(5000, dtype=torch.float64).to(device).requires_grad_()
    curvatures = torch.logspace(0, 4, 5000, dtype=torch.float64, device=device)
    return Problem([x], lambda: curvatures @ x.square() / 2, lambda: x.norm().item())


def chained_rosenbrock(seed: int, device: Device = "cpu") -> Problem:
    """300 variables. The error is the distance left."""
    torch.manual_seed(seed)
    x = (torch.randn(300, dtype=torch.float64) / 10 - 1).to(device).requires_grad_()
    return Problem(
        [x],
        lambda: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
        lambda: (x - 1).norm().item(),
    )
