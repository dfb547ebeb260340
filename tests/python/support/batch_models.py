"""Models for a batch of fits. Only the spot had a part in tuning LevenbergMarquardt for batches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, OptimizeResult, least_squares, minimize
from torch import Tensor

import torchqn

SAME_LOSS = 1e-5
SAMPLE = 100

# From torch or jax.numpy, the parameters and the points to the model's values.
Curve = Callable[[Any, Any, Any], Any]
Numbers = tuple[float, ...]


def _parts(x: Any) -> list[Any]:
    return [x[..., i, None] for i in range(x.shape[-1])]


def spot(library: Any, x: Any, points: Any) -> Any:
    height, column, row, width, offset = _parts(x)
    distances = (points[0] - column) ** 2 + (points[1] - row) ** 2
    return height * library.exp(-distances / (2 * width**2)) + offset


def recovery(library: Any, x: Any, times: Any) -> Any:
    plateau, rate, depth = _parts(x)
    return plateau * (1 - depth * library.exp(-rate * times))


def resonance(_: Any, x: Any, frequencies: Any) -> Any:
    height, centre, width, level, slope = _parts(x)
    return height / (1 + ((frequencies - centre) / width) ** 2) + level + slope * frequencies


def peak(library: Any, x: Any, times: Any) -> Any:
    height, centre, width, offset = _parts(x)
    return height * library.exp(-0.5 * ((times - centre) / width) ** 2) + offset


@dataclass(frozen=True)
class Model:
    curve: Curve
    points: np.ndarray
    # The truth is uniform between the first two.
    least: Numbers
    most: Numbers
    start: Numbers
    lower: Numbers
    upper: Numbers
    # None for counts.
    noise: float | None
    dtype: torch.dtype = torch.float64


def _grid(side: int) -> np.ndarray:
    return np.indices((side, side)).reshape(2, -1)


MODELS = {
    "spot": Model(
        spot,
        _grid(5),
        (400, 1.5, 1.5, 0.8, 5),
        (600, 2.5, 2.5, 1.2, 15),
        (450, 2, 2, 1.1, 8),
        (0, 0, 0, 0.3, 0),
        (2000, 4, 4, 3, 100),
        5,
    ),
    "recovery": Model(
        recovery,
        np.linspace(50, 5000, 32),
        (700, 6e-4, 1.7),
        (1500, 2e-3, 2),
        (1000, 1e-3, 1.8),
        (0, 1e-4, 1),
        (5000, 1e-2, 3),
        15,
    ),
    "resonance": Model(
        resonance,
        np.linspace(-1, 1, 64),
        (2, -0.15, 0.1, 0.5, -0.3),
        (4, 0.15, 0.25, 1, 0.3),
        (2.5, 0, 0.2, 0.6, 0),
        (0, -1, 0.01, -5, -5),
        (20, 1, 2, 5, 5),
        0.05,
        torch.float32,
    ),
    "counts": Model(
        spot,
        _grid(7),
        (50, 2.5, 2.5, 0.9, 2),
        (150, 3.5, 3.5, 1.3, 6),
        (80, 3, 3, 1.2, 3),
        (0, 0, 0, 0.3, 0.01),
        (2000, 6, 6, 3, 100),
        None,
    ),
    "peak": Model(
        peak,
        np.linspace(-5, 5, 40),
        (1, -2, 0.5, -0.5),
        (5, 2, 1.5, 0.5),
        (1, 0, 1, 0),
        (0, -5, 0.1, -2),
        (10, 5, 5, 2),
        0.1,
    ),
}


class Fits:
    """Noisy data of a model, for so many fits."""

    def __init__(
        self, name: str, count: int, seed: int = 0, device: torch.device | str = "cpu"
    ) -> None:
        self.model = model = MODELS[name]
        random = np.random.default_rng(seed)
        truth = random.uniform(model.least, model.most, (count, len(model.start)))
        means = model.curve(np, truth, model.points)
        data = random.poisson(means) if model.noise is None else random.normal(means, model.noise)

        def tensor(values: object) -> Tensor:
            return torch.tensor(values, dtype=model.dtype, device=device)

        self.data, self.points = tensor(data), tensor(model.points)
        self.start = tensor(model.start).expand(count, -1)
        self.bounds = tensor(model.lower), tensor(model.upper)

    def loss(self, x: Tensor, data: Tensor) -> Tensor:
        means = self.model.curve(torch, x, self.points)
        if self.model.noise is None:
            return (means - data * means.log()).sum(-1)
        return (means - data).square().sum(-1)

    def solve(self, method: str = "LevenbergMarquardt", **options: Any) -> torchqn.BatchResult:
        return torchqn.minimize_batch(
            self.loss, self.start, (self.data,), method=method, **{"bounds": self.bounds, **options}
        )

    def residuals(self, x: np.ndarray, row: int) -> np.ndarray:
        """In float64. For counts they are the roots of the deviance, whose minimum is the same."""
        means = self.model.curve(np, x, self.model.points)
        data = self.data[row].double().cpu().numpy()
        if self.model.noise is not None:
            return means - data
        deviance = 2 * (means - data - data * np.log(means / np.maximum(data, 1)))
        return np.sign(means - data) * np.sqrt(abs(deviance))

    def by_scipy(self, row: int) -> OptimizeResult:
        """With the standard `errors` added."""
        model = self.model
        result = least_squares(
            self.residuals,
            model.start,
            bounds=(model.lower, model.upper),
            x_scale="jac",
            args=(row,),
        )
        if model.noise is None:
            hessian = torch.autograd.functional.hessian(
                lambda x: self.loss(x[None].to(self.data), self.data[row, None])[0],
                torch.tensor(result.x),
            )
            result.errors = hessian.inverse().diag().sqrt().numpy()
        else:
            variance = 2 * result.cost / (len(result.fun) - len(result.x))
            result.errors = np.linalg.norm(np.linalg.pinv(result.jac), axis=1) * variance**0.5
        return result


def beside_scipy(fits: Fits, result: torchqn.BatchResult) -> tuple[int, float]:
    """The number of losses that are as low, and the largest departure of an error bar."""
    values = result.x[:SAMPLE].double().cpu().numpy()
    errors = result.covariance()[:SAMPLE].diagonal(0, 1, 2).sqrt().cpu().numpy()
    as_low, departure = 0, 0.0
    for row, (x, own) in enumerate(zip(values, errors, strict=True)):
        peer = fits.by_scipy(row)
        ratio = np.square(fits.residuals(x, row)).sum() / (2 * peer.cost)
        as_low += ratio <= 1 + SAME_LOSS
        if abs(ratio - 1) <= SAME_LOSS and not peer.active_mask.any():
            departure = np.maximum(departure, abs(own / peer.errors - 1).max())
    return as_low, departure


def one_by_one(fits: Fits) -> Tensor:
    """The losses that SciPy's L-BFGS-B reaches, with the same torch function."""

    def with_gradient(values: np.ndarray, data: Tensor) -> tuple[float, np.ndarray]:
        x = torch.from_numpy(values).requires_grad_()
        value = fits.loss(x, data)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    start, box = fits.model.start, Bounds(fits.model.lower, fits.model.upper)
    results = (
        minimize(with_gradient, start, (own,), "L-BFGS-B", jac=True, bounds=box)
        for own in fits.data
    )
    return torch.tensor([own.fun for own in results], dtype=torch.float64)
