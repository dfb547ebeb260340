"""Ten problems as DeepXDE's users write them: soft boundary terms, and plain tanh networks.

Each function returns the model, with unseen points and the solution there. The last three had no
part in any choice about LevenbergMarquardt.
"""

import contextlib
import io
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.sparse import diags
from torch import Tensor

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde

# Points for the test loss. The error is measured on others again.
KEPT_ASIDE = 2000

Array = np.ndarray
jacobian, hessian = dde.grad.jacobian, dde.grad.hessian


@dataclass
class Problem:
    model: dde.Model
    points: Any
    solution: Array
    # Coefficients of the equation that are fitted too.
    unknowns: list[Tensor] = field(default_factory=list)

    def error(self) -> float:
        """The relative L2 error."""
        return float(dde.metrics.l2_relative_error(self.solution, self.model.predict(self.points)))


def _model(data: Any, inputs: int, layers: list[int], outputs: int = 1) -> dde.Model:
    return dde.Model(data, dde.nn.FNN([inputs, *layers, outputs], "tanh", "Glorot normal"))


def _marked(_: Array, is_marked: bool) -> bool:
    return is_marked


def _strip(left: float, right: float) -> Any:
    """An interval, for times from 0 to 1."""
    return dde.geometry.GeometryXTime(
        dde.geometry.Interval(left, right), dde.geometry.TimeDomain(0, 1)
    )


def _grid(first: Array, second: Array) -> Array:
    return np.stack(np.meshgrid(first, second, indexing="ij"), -1).reshape(-1, 2)


def _with_formula(model: dde.Model, solution: Callable[[Array], Array]) -> Problem:
    points = model.data.geom.random_points(5000)
    return Problem(model, points, solution(points.astype(float)))


def poisson() -> Problem:
    """On a plate with a hole."""

    def solution(x: Array) -> Array:
        return np.sin(2 * np.pi * x[:, :1]) * np.cos(np.pi * x[:, 1:]) + x[:, :1] * x[:, 1:]

    def equation(x: Tensor, u: Tensor) -> Tensor:
        source = 5 * np.pi**2 * torch.sin(2 * np.pi * x[:, :1]) * torch.cos(np.pi * x[:, 1:])
        return hessian(u, x, i=0, j=0) + hessian(u, x, i=1, j=1) + source

    shape = dde.geometry.Rectangle([-1, -1], [1, 1]) - dde.geometry.Disk([0.2, 0.1], 0.4)
    data = dde.data.PDE(
        shape,
        equation,
        dde.icbc.DirichletBC(shape, solution, _marked),
        1200,
        200,
        num_test=KEPT_ASIDE,
    )
    return _with_formula(_model(data, 2, 4 * [32]), solution)


def waves() -> Problem:
    """A string with a slow and a fast mode (Wang, Yu and Perdikaris 2022)."""

    def solution(x: Array) -> Array:
        place, time = np.pi * x[:, :1], 2 * np.pi * x[:, 1:]
        return np.sin(place) * np.cos(time) + np.sin(4 * place) * np.cos(4 * time) / 2

    def equation(x: Tensor, u: Tensor) -> Tensor:
        return hessian(u, x, i=1, j=1) - 4 * hessian(u, x, i=0, j=0)

    strip = _strip(0, 1)
    conditions = [
        dde.icbc.DirichletBC(strip, solution, _marked),
        dde.icbc.IC(strip, solution, _marked),
        dde.icbc.OperatorBC(
            strip, lambda x, u, _: jacobian(u, x, j=1), lambda x, _: np.isclose(x[1], 0)
        ),
    ]
    data = dde.data.TimePDE(strip, equation, conditions, 1500, 200, 100, num_test=KEPT_ASIDE)
    return _with_formula(_model(data, 2, 3 * [40]), solution)


def burgers() -> Problem:
    """A sine that steepens into a front (Raissi, Perdikaris and Karniadakis 2019)."""
    viscosity = 0.01 / np.pi

    def solution(x: Array) -> Array:
        # The integrals of Cole and Hopf, by the trapezoid rule.
        spread = np.linspace(-12, 12, 1201)
        feet = np.pi * (x[:, :1] - np.sqrt(4 * viscosity * x[:, 1:]) * spread)
        weights = np.exp(-np.cos(feet) / (2 * np.pi * viscosity) - spread**2)
        return -(np.sin(feet) * weights).sum(1, keepdims=True) / weights.sum(1, keepdims=True)

    def equation(x: Tensor, u: Tensor) -> Tensor:
        return jacobian(u, x, j=1) + u * jacobian(u, x, j=0) - viscosity * hessian(u, x, i=0, j=0)

    strip = _strip(-1, 1)
    conditions = [
        dde.icbc.DirichletBC(strip, lambda _: 0, _marked),
        dde.icbc.IC(strip, lambda x: -np.sin(np.pi * x[:, :1]), _marked),
    ]
    data = dde.data.TimePDE(strip, equation, conditions, 2540, 80, 160, num_test=KEPT_ASIDE)
    return _with_formula(_model(data, 2, 3 * [20]), solution)


def allen_cahn() -> Problem:
    """Phases that separate, with thin walls. The reference is by the method of lines."""

    def start(x: Array) -> Array:
        return x**2 * np.cos(np.pi * x)

    def equation(x: Tensor, u: Tensor) -> Tensor:
        return jacobian(u, x, j=1) - 0.001 * hessian(u, x, i=0, j=0) - 5 * (u - u**3)

    def by_lines(cells: int) -> Array:
        places = np.linspace(-1, 1, cells + 1)[1:-1]

        def rates(_: float, u: Array) -> Array:
            return 0.001 * np.diff(u, 2, prepend=-1, append=-1) * (cells / 2) ** 2 + 5 * (u - u**3)

        pattern = diags([1.0, 1.0, 1.0], [-1, 0, 1], (len(places),) * 2)
        run = solve_ivp(
            rates,
            (0, 1),
            start(places),
            "Radau",
            times,
            jac_sparsity=pattern,
            rtol=1e-9,
            atol=1e-11,
        )
        return run.y[cells // 200 - 1 :: cells // 200].reshape(-1, 1)

    times = np.linspace(0, 1, 26)
    strip = _strip(-1, 1)
    conditions = [
        dde.icbc.DirichletBC(strip, lambda _: -1, _marked),
        dde.icbc.IC(strip, lambda x: start(x[:, :1]), _marked),
    ]
    data = dde.data.TimePDE(strip, equation, conditions, 8000, 400, 800, num_test=KEPT_ASIDE)
    # Richardson's extrapolation removes the error of second order.
    reference = (4 * by_lines(4000) - by_lines(2000)) / 3
    return Problem(
        _model(data, 2, 3 * [20]), _grid(np.linspace(-1, 1, 201)[1:-1], times), reference
    )


def inverse() -> Problem:
    """A diffusivity from 200 values with noise of 1%. The error is that of the field."""
    diffusivity = dde.Variable(2.0)

    def solution(x: Array) -> Array:
        return np.sin(np.pi * x[:, :1]) * np.exp(-x[:, 1:])

    def equation(x: Tensor, u: Tensor) -> Tensor:
        source = (np.pi**2 - 1) * torch.sin(np.pi * x[:, :1]) * torch.exp(-x[:, 1:])
        return jacobian(u, x, j=1) - diffusivity * hessian(u, x, i=0, j=0) - source

    strip = _strip(-1, 1)
    places = strip.random_points(200)
    values = solution(places) + 0.01 * torch.randn(200, 1).numpy()
    conditions = [
        dde.icbc.DirichletBC(strip, solution, _marked),
        dde.icbc.IC(strip, solution, _marked),
        dde.icbc.PointSetBC(places, values),
    ]
    data = dde.data.TimePDE(
        strip, equation, conditions, 400, 40, 40, anchors=places, num_test=KEPT_ASIDE
    )
    problem = _with_formula(_model(data, 2, 3 * [32]), solution)
    problem.unknowns.append(diffusivity)
    return problem


def fourier() -> Problem:
    """Poisson's equation at two scales, with Fourier features (Wang, Wang and Perdikaris 2021)."""

    def solution(x: Array) -> Array:
        return np.sin(2 * np.pi * x) + 0.1 * np.sin(50 * np.pi * x)

    def equation(x: Tensor, u: Tensor) -> Tensor:
        source = 4 * torch.sin(2 * np.pi * x) + 250 * torch.sin(50 * np.pi * x)
        return hessian(u, x) + np.pi**2 * source

    line = dde.geometry.Interval(0, 1)
    data = dde.data.PDE(
        line, equation, dde.icbc.DirichletBC(line, solution, _marked), 1280, 2, num_test=KEPT_ASIDE
    )
    model = _model(data, 64, 3 * [64])
    frequencies = 2 * np.pi * torch.cat([torch.randn(16), 10 * torch.randn(16)])
    model.net.apply_feature_transform(
        lambda x: torch.cat([(x * frequencies).sin(), (x * frequencies).cos()], 1)
    )
    return _with_formula(model, solution)


def operator() -> Problem:
    """A DeepONet for the antiderivative, from 200 functions at 50 points each (Lu et al. 2021)."""
    places = np.linspace(0, 1, 50)[:, None]
    frequencies = np.arange(1, 13)

    def examples(count: int) -> tuple[tuple[Array, Array], Array]:
        cosines, sines = torch.randn(2, count, 12).numpy() * np.exp(-((frequencies / 6) ** 2))
        angles = (places * frequencies).T
        functions = cosines @ np.cos(angles) + sines @ np.sin(angles)
        integrals = cosines / frequencies @ np.sin(angles) + sines / frequencies @ (
            1 - np.cos(angles)
        )
        real = dde.config.real(np)
        return (functions.astype(real), places.astype(real)), integrals.astype(real)

    data = dde.data.TripleCartesianProd(*examples(200), *examples(100))
    net = dde.nn.DeepONetCartesianProd([50, 40, 40, 40], [1, 40, 40, 40], "tanh", "Glorot normal")
    return Problem(dde.Model(data, net), *examples(500))


def predators() -> Problem:
    """The equations of Lotka and Volterra, over two cycles."""

    def rates(prey: Any, hunters: Any) -> list[Any]:
        return [prey * (2 - 2 * hunters), hunters * (prey - 1)]

    def equation(t: Tensor, u: Tensor) -> list[Tensor]:
        return [jacobian(u, t, i=i) - own for i, own in enumerate(rates(u[:, :1], u[:, 1:]))]

    span = dde.geometry.TimeDomain(0, 10)
    conditions = [
        dde.icbc.IC(span, lambda _: 2, _marked, 0),
        dde.icbc.IC(span, lambda _: 0.5, _marked, 1),
    ]
    times = np.linspace(0, 10, 997)
    run = solve_ivp(
        lambda _, u: rates(*u), (0, 10), (2, 0.5), "DOP853", times, rtol=1e-13, atol=1e-13
    )
    return Problem(
        _model(
            dde.data.PDE(span, equation, conditions, 400, 2, num_test=KEPT_ASIDE), 1, 3 * [50], 2
        ),
        times[:, None],
        run.y.T,
    )


def heat() -> Problem:
    """Heat that a fast flow carries three times around a ring."""
    speed, conductivity = 6 * np.pi, 0.1

    def solution(x: Array) -> Array:
        return np.exp(-conductivity * x[:, 1:]) * np.sin(x[:, :1] - speed * x[:, 1:])

    def equation(x: Tensor, u: Tensor) -> Tensor:
        return (
            jacobian(u, x, j=1)
            + speed * jacobian(u, x, j=0)
            - conductivity * hessian(u, x, i=0, j=0)
        )

    strip = _strip(0, 2 * np.pi)
    conditions = [
        *(dde.icbc.PeriodicBC(strip, 0, _marked, derivative_order=order) for order in (0, 1)),
        dde.icbc.IC(strip, solution, _marked),
    ]
    data = dde.data.TimePDE(strip, equation, conditions, 2000, 160, 100, num_test=KEPT_ASIDE)
    return _with_formula(_model(data, 2, 4 * [32]), solution)


def navier_stokes() -> Problem:
    """Kovasznay's steady flow, at a Reynolds number of 20."""
    viscosity = 1 / 20
    decay = 1 / (2 * viscosity) - np.sqrt(1 / (4 * viscosity**2) + 4 * np.pi**2)

    def solution(x: Array) -> Array:
        size, angle = np.exp(decay * x[:, :1]), 2 * np.pi * x[:, 1:]
        return np.hstack(
            [
                1 - size * np.cos(angle),
                decay / (2 * np.pi) * size * np.sin(angle),
                (1 - size**2) / 2,
            ]
        )

    def equation(x: Tensor, u: Tensor) -> list[Tensor]:
        momenta = [
            sum(
                u[:, j : j + 1] * jacobian(u, x, i, j) - viscosity * hessian(u, x, i, j, j)
                for j in (0, 1)
            )
            + jacobian(u, x, 2, i)
            for i in (0, 1)
        ]
        return [*momenta, jacobian(u, x, 0, 0) + jacobian(u, x, 1, 1)]

    box = dde.geometry.Rectangle([-0.5, -0.5], [1, 1.5])
    conditions = [
        dde.icbc.DirichletBC(box, lambda x: solution(x)[:, :1], _marked, 0),
        dde.icbc.DirichletBC(box, lambda x: solution(x)[:, 1:2], _marked, 1),
        dde.icbc.DirichletBC(
            box, lambda x: solution(x)[:, 2:], lambda x, _: np.isclose(x[0], 1), 2
        ),
    ]
    data = dde.data.PDE(box, equation, conditions, 1000, 200, num_test=KEPT_ASIDE)
    return _with_formula(_model(data, 2, 3 * [32], 3), solution)


PROBLEMS = {
    own.__name__: own
    for own in (
        poisson,
        waves,
        burgers,
        allen_cahn,
        inverse,
        fourier,
        operator,
        predators,
        heat,
        navier_stokes,
    )
}


def antiderivative(seed: int) -> tuple[dde.Model, Callable[[], float]]:
    """A physics-informed DeepONet, which is not one of the ten, and its error.

    It learns from u' = v and u(0) = 0 alone (Wang, Wang and Perdikaris 2021), for 100 random
    functions v at 20 points each. The error is for 200 other functions at 77 other points.
    """
    with contextlib.redirect_stdout(io.StringIO()):
        dde.config.set_default_float("float64")
        dde.config.set_random_seed(seed)
    span = dde.geometry.TimeDomain(0, 1)
    start = dde.icbc.IC(span, lambda _: 0, lambda _, is_start: is_start)

    def equation(t: Any, u: Any, v: Any) -> Any:
        return dde.grad.jacobian(u, t) - v

    functions, sensors = dde.data.GRF(length_scale=0.2), span.uniform_points(25)
    data = dde.data.PDEOperatorCartesianProd(
        dde.data.PDE(span, equation, start, 20, 2), functions, sensors, 100, num_test=2
    )
    net = dde.nn.DeepONetCartesianProd([25, 32, 32], [1, 32, 32], "tanh", "Glorot normal")
    model = dde.Model(data, net)

    def error() -> float:
        features, fine = functions.random(200), np.linspace(0, 1, 989)[:, None]
        exact = cumulative_trapezoid(functions.eval_batch(features, fine), fine[:, 0], initial=0)
        inputs = functions.eval_batch(features, sensors), fine[::13]
        return Problem(model, inputs, exact[:, ::13]).error()

    return model, error


class Deadline(dde.callbacks.Callback):
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.end = time.process_time() + seconds

    def on_epoch_end(self) -> None:
        self.model.stop_training = time.process_time() > self.end
