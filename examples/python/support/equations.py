"""Physics-informed networks whose exact solutions are known. Each is made from a seed.

They differ on purpose: in the size of the loss, the number of points, the activation, and whether
the boundary conditions are built into the solution (hard) or are terms of the loss (soft). The
error is the relative L2 error on points that the loss does not use.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from support.networks import Device, Problem, minibatch, perceptron

Field = Callable[[Tensor], Tensor]


class Sine(nn.Module):
    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.sin()


def sobol(count: int, device: Device, dimensions: int = 2) -> Tensor:
    """The first Sobol points of the unit cube, ready to be differentiated by."""
    points = torch.quasirandom.SobolEngine(dimensions).draw(count, dtype=torch.float64)
    return points.to(device).requires_grad_()


def line(count: int, device: Device) -> Tensor:
    return torch.linspace(0, 1, count, dtype=torch.float64, device=device)[:, None]


def grid(side: int, device: Device) -> Tensor:
    return torch.cartesian_prod(*[line(side, device)[:, 0]] * 2)


def edges(side: int, device: Device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The left, right, lower and upper edges of the unit square."""
    along = line(side, device)
    left, right = (torch.cat([torch.full_like(along, end), along], 1) for end in (0, 1))
    return left, right, left.flip(1), right.flip(1)


def derivatives(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    """One column for each coordinate."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].split(1, dim=1)


def laplacian(slopes: tuple[Tensor, ...], points: Tensor) -> Tensor:
    return sum(derivatives(slope, points)[axis] for axis, slope in enumerate(slopes))


def relative_error(solution: Field, exact: Field, points: Tensor) -> Callable[[], float]:
    @torch.no_grad()
    def error() -> float:
        return float((solution(points) - exact(points)).norm() / exact(points).norm())

    return error


def network(
    seed: int, widths: tuple[int, ...], device: Device, activation: type[nn.Module] = nn.Tanh
) -> nn.Module:
    torch.manual_seed(seed)
    return perceptron(widths, lambda _: activation()).to(device, torch.float64)


def poisson(
    seed: int,
    device: Device = "cpu",
    width: int = 64,
    depth: int = 3,
    count: int = 300,
    batch: int | None = None,
    share: slice = slice(None),
) -> Problem:
    """Poisson's equation on the unit square, with hard conditions and a first loss of 4,000.

    The loss uses a `share` of the points, and with a `batch` it draws that many of them each time.
    """
    model = network(seed, (2, *[width] * depth, 1), device)
    points = sobol(count, device).detach()[share].requires_grad_()

    def exact(at: Tensor) -> Tensor:
        return torch.sin(2 * math.pi * at[:, :1]) * torch.sin(3 * math.pi * at[:, 1:])

    def solution(at: Tensor) -> Tensor:
        return 16 * (at * (1 - at)).prod(1, keepdim=True) * model(at)

    source = 13 * math.pi**2 * exact(points.detach())

    def loss() -> Tensor:
        at, own_source = minibatch(batch, points, source)
        return (laplacian(derivatives(solution(at), at), at) + own_source).square().mean()

    return Problem([*model.parameters()], loss, relative_error(solution, exact, grid(60, device)))


def poisson_1d(seed: int, device: Device = "cpu") -> Problem:
    """-u'' = f on [-1, 1] in float32, with SiLU and soft conditions."""
    model = network(seed, (1, 48, 48, 1), device, nn.SiLU).float()
    x = (2 * line(200, device) - 1).float().requires_grad_()
    source = sum(k * torch.sin(k * math.pi * x.detach()) for k in (1, 3, 5))

    def exact(at: Tensor) -> Tensor:
        return sum(torch.sin(k * math.pi * at) / (k * math.pi**2) for k in (1, 3, 5))

    def loss() -> Tensor:
        u = model(x)
        residual = laplacian(derivatives(u, x), x) + source
        return residual.square().mean() + 10 * u[[0, -1]].square().sum()

    unseen = (2 * line(777, device) - 1).float()
    return Problem([*model.parameters()], loss, relative_error(model, exact, unseen))


def helmholtz(seed: int, device: Device = "cpu", width: int = 32, count: int = 400) -> Problem:
    """Helmholtz's equation with sine activations and soft conditions, from a loss of 7,000."""
    model = network(seed, (2, width, width, width, 1), device, Sine)
    points, boundary = (
        sobol(count, device),
        torch.cat(edges(round(30 * (count / 400) ** 0.5), device)),
    )

    def exact(at: Tensor) -> Tensor:
        return torch.sin(math.pi * at[:, :1]) * torch.sin(4 * math.pi * at[:, 1:])

    source = (17 * math.pi**2 - 1) * exact(points.detach())

    def loss() -> Tensor:
        u = model(points)
        residual = laplacian(derivatives(u, points), points) + u + source
        return residual.square().mean() + 100 * model(boundary).square().mean()

    return Problem([*model.parameters()], loss, relative_error(model, exact, grid(60, device)))


def oscillator(seed: int, device: Device = "cpu") -> Problem:
    """u'' + 4 u' + 229 u = 0 from only 60 points, with soft conditions and a first loss below 1."""
    model = network(seed, (1, 32, 32, 32, 1), device)
    t = line(60, device).requires_grad_()

    def exact(at: Tensor) -> Tensor:
        return torch.exp(-2 * at) * (torch.cos(15 * at) + 2 / 15 * torch.sin(15 * at))

    def loss() -> Tensor:
        u = model(t)
        (speed,) = derivatives(u, t)
        residual = (laplacian((speed,), t) + 4 * speed) / 229 + u
        return residual.square().mean() + ((u[0] - 1) ** 2 + (speed[0] / 15) ** 2).sum() / 10

    return Problem([*model.parameters()], loss, relative_error(model, exact, line(777, device)))


def inverse_heat(seed: int, device: Device = "cpu") -> Problem:
    """Finds the diffusivity of u_t = k u_xx from 100 measurements of u, with GELU."""
    model = network(seed, (2, 32, 32, 1), device, nn.GELU)
    diffusivity = torch.ones((), dtype=torch.float64, device=device, requires_grad=True)
    points, sensors = sobol(500, device), torch.rand(100, 2, dtype=torch.float64).to(device)
    true_diffusivity = 0.05

    def exact(at: Tensor) -> Tensor:
        x, t = at.split(1, dim=1)
        rates = (math.pi, 3 * math.pi)
        return sum(torch.exp(-true_diffusivity * k**2 * t) * torch.sin(k * x) for k in rates)

    def loss() -> Tensor:
        u_x, u_t = derivatives(model(points), points)
        residual = u_t - diffusivity * laplacian((u_x,), points)
        return residual.square().mean() + 10 * (model(sensors) - exact(sensors)).square().mean()

    of_field = relative_error(model, exact, grid(60, device))
    return Problem(
        [*model.parameters(), diffusivity],
        loss,
        lambda: max(of_field(), abs(diffusivity.item() / true_diffusivity - 1)),
    )


def kovasznay(seed: int, device: Device = "cpu", width: int = 32, count: int = 300) -> Problem:
    """The steady Navier-Stokes flow of Kovasznay (1948): three outputs, and soft conditions."""
    model = network(seed, (2, width, width, width, 3), device)
    points, boundary = (
        sobol(count, device),
        torch.cat(edges(round(25 * (count / 300) ** 0.5), device)),
    )
    reynolds = 40
    decay = reynolds / 2 - math.sqrt(reynolds**2 / 4 + 4 * math.pi**2)

    def exact(at: Tensor) -> Tensor:
        wake, angle = torch.exp(decay * at[:, :1]), 2 * math.pi * at[:, 1:]
        u, v = 1 - wake * angle.cos(), decay / (2 * math.pi) * wake * angle.sin()
        return torch.cat([u, v, (1 - wake**2) / 2], 1)

    def loss() -> Tensor:
        u, v, p = model(points).split(1, dim=1)
        of_u, of_v, of_p = (derivatives(own, points) for own in (u, v, p))
        residuals = [
            u * slopes[0] + v * slopes[1] + force - laplacian(slopes, points) / reynolds
            for slopes, force in zip((of_u, of_v), of_p, strict=True)
        ]
        residuals += [of_u[0] + of_v[1], model(boundary) - exact(boundary)]
        return sum(residual.square().mean() for residual in residuals)

    return Problem([*model.parameters()], loss, relative_error(model, exact, grid(60, device)))


def stationary_reaction(seed: int, device: Device = "cpu") -> Problem:
    """-Laplacian(u) + u^3 = f with softplus and hard conditions, from a loss of 6,000."""
    model = network(seed, (2, 40, 40, 40, 1), device, nn.Softplus)
    points = sobol(250, device)

    def exact(at: Tensor) -> Tensor:
        x, y = at.split(1, dim=1)
        return torch.sin(3 * math.pi * x) * torch.sin(math.pi * y) * (1 + y)

    def solution(at: Tensor) -> Tensor:
        return torch.sin(math.pi * at).prod(1, keepdim=True) * model(at)

    def operator(u: Tensor) -> Tensor:
        return u**3 - laplacian(derivatives(u, points), points)

    source = operator(exact(points)).detach()
    return Problem(
        [*model.parameters()],
        lambda: (operator(solution(points)) - source).square().mean(),
        relative_error(solution, exact, grid(60, device)),
    )


def antiderivative(
    seed: int, device: Device = "cpu", functions: int = 150, count: int = 100
) -> Problem:
    """A DeepONet (Lu et al. 2021) that learns to integrate smooth random functions from 0.

    One network reads a function at all points, another reads one point, and the result is the
    inner product of their outputs. The error is on 1,000 other functions.
    """
    branch = network(seed, (count, 40, 40), device)
    trunk = nn.Sequential(network(seed + 1000, (1, 40, 40), device), nn.Tanh())
    x = line(count, device)
    # Random cosines whose sum has a correlation length of about 0.2.
    frequencies = torch.arange(0.5, 24, dtype=torch.float64)
    shape = functions + 1000, 1, len(frequencies)
    amplitudes = torch.randn(shape, dtype=torch.float64) * torch.exp(-(frequencies**2) / 100) / 2
    phases = 2 * math.pi * torch.rand(shape, dtype=torch.float64)
    frequencies, amplitudes, phases = (own.to(device) for own in (frequencies, amplitudes, phases))
    angles = frequencies * x + phases
    inputs = (amplitudes * angles.cos()).sum(2)
    integrals = (amplitudes * (angles.sin() - phases.sin()) / frequencies).sum(2)

    def residuals(rows: slice) -> Tensor:
        return branch(inputs[rows]) @ trunk(x).T - integrals[rows]

    unseen = slice(functions, None)
    return Problem(
        [*branch.parameters(), *trunk.parameters()],
        lambda: residuals(slice(functions)).square().mean(),
        lambda: (residuals(unseen).norm() / integrals[unseen].norm()).item(),
    )
