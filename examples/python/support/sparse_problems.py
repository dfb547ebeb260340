"""Fits in which each residual depends on a few of many values, written as plain closures."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from support.data_files import PoseGraph, Scene


class SparseProblem(NamedTuple):
    params: list[Tensor]
    residuals: Callable[[], Tensor]

    def loss(self) -> Tensor:
        return self.residuals().square().sum()


def _trained(*tensors: Tensor) -> list[Tensor]:
    return [own.double().clone().requires_grad_() for own in tensors]


def _relative(first: Tensor, second: Tensor) -> Tensor:
    """The second poses as seen from the first."""
    x, y, angle = (second - first).unbind(1)
    cos, sin = first[:, 2].cos(), first[:, 2].sin()
    return torch.stack([cos * x + sin * y, cos * y - sin * x, angle], 1)


def pose_graph(graph: PoseGraph) -> SparseProblem:
    """The parameter has all poses but the first, which stays where it is."""
    (moving,) = _trained(graph.poses[1:])
    roots = torch.linalg.cholesky(graph.information).mT
    first, second = graph.pairs.T

    def residuals() -> Tensor:
        poses = torch.cat([graph.poses[:1], moving])
        error = _relative(graph.measured, _relative(poses[first], poses[second]))
        wrapped = torch.remainder(error[:, 2:] + math.pi, 2 * math.pi) - math.pi
        return (roots @ torch.cat([error[:, :2], wrapped], 1)[:, :, None])[:, :, 0]

    return SparseProblem([moving], residuals)


def bundle_adjustment(scene: Scene) -> SparseProblem:
    cameras, points = _trained(scene.cameras, scene.points)
    camera_of, point_of = scene.pairs.T

    def residuals() -> Tensor:
        turn, shift, focus, k1, k2 = cameras[camera_of].split([3, 3, 1, 1, 1], 1)
        point = points[point_of]
        # Rodrigues' formula
        angle = turn.norm(dim=1, keepdim=True)
        axis, cos = turn / angle, angle.cos()
        along = (axis * point).sum(1, keepdim=True) * (1 - cos)
        seen = point * cos + torch.linalg.cross(axis, point) * angle.sin() + axis * along + shift
        plane = -seen[:, :2] / seen[:, 2:]
        square = plane.square().sum(1, keepdim=True)
        return focus * (1 + square * (k1 + k2 * square)) * plane - scene.pixels

    return SparseProblem([cameras, points], residuals)


def decay_data(curves: int) -> tuple[Tensor, Tensor]:
    """The times, and a row for each curve. The lifetimes are 0.7 and 3."""
    generator = torch.Generator().manual_seed(0)
    times = torch.linspace(0, 10, 100, dtype=torch.float64)
    a, b, c = torch.rand(3, curves, 1, generator=generator, dtype=torch.float64)
    exact = (0.5 + a) * (-times / 0.7).exp() + (0.5 + b) * (-times / 3).exp() + 0.2 * c
    return times, exact + 0.02 * torch.randn(exact.shape, generator=generator, dtype=torch.float64)


def decays(curves: int) -> SparseProblem:
    """Two lifetimes that all curves share, and each curve's two heights and offset."""
    times, data = decay_data(curves)
    lifetimes, own = _trained(torch.tensor([0.5, 4]), torch.tensor([1.0, 1, 0]).repeat(curves, 1))

    def residuals() -> Tensor:
        fast, slow = (-times / lifetimes[:, None]).exp()
        return own[:, :1] * fast + own[:, 1:2] * slow + own[:, 2:] - data

    return SparseProblem([lifetimes, own], residuals)


def bratu(side: int) -> SparseProblem:
    """The Laplacian of u plus 6 exp(u) on the unit square, with u = 0 on its edge."""
    (u,) = _trained(torch.zeros(side, side))

    def residuals() -> Tensor:
        whole = pad(u, (1, 1, 1, 1))
        around = whole[2:, 1:-1] + whole[:-2, 1:-1] + whole[1:-1, 2:] + whole[1:-1, :-2]
        return (around - 4 * u) * (side + 1) ** 2 + 6 * u.exp()

    return SparseProblem([u], residuals)


def deblurring() -> SparseProblem:
    """An image of 120 by 120 behind a blur of 5 by 5, with a penalty that spares its edges."""
    generator = torch.Generator().manual_seed(0)
    truth = torch.rand(8, 8, generator=generator, dtype=torch.float64).kron(torch.ones(15, 15))
    line = torch.tensor([1, 4, 6, 4, 1], dtype=torch.float64) / 16

    def blurred(image: Tensor) -> Tensor:
        return conv2d(image[None], line.outer(line)[None, None], padding=2)[0]

    data = blurred(truth) + 0.01 * torch.randn(120, 120, generator=generator)
    (image,) = _trained(data)

    def residuals() -> Tensor:
        jumps = torch.cat([image.diff(dim=0).flatten(), image.diff(dim=1).flatten()])
        return torch.cat([(blurred(image) - data).flatten(), 0.02 * (20 * jumps).asinh()])

    return SparseProblem([image], residuals)


def lorenz_path() -> SparseProblem:
    """The states of Lorenz's system at 4,000 times, and its three constants, from noisy x and z."""

    def advanced(states: Tensor, constants: Tensor) -> Tensor:
        (x, y, z), (sigma, rho, beta) = states.unbind(-1), constants
        return states + 0.005 * torch.stack(
            [sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1
        )

    path = [torch.tensor([1.0, 2, 20], dtype=torch.float64)]
    for _ in range(3999):
        path.append(advanced(path[-1], torch.tensor([10, 28, 8 / 3])))
    noise = torch.randn(4000, 2, generator=torch.Generator().manual_seed(0))
    data = torch.stack(path)[:, ::2] + 0.5 * noise
    states, constants = _trained(data[:, [0, 0, 1]], torch.tensor([5.0, 15, 1]))

    def residuals() -> Tensor:
        defects = (states[1:] - advanced(states[:-1], constants)) / 0.01
        return torch.cat([((states[:, ::2] - data) / 0.5).flatten(), defects.flatten()])

    return SparseProblem([states, constants], residuals)


def hanging_net() -> SparseProblem:
    """The balance of forces at the knots of a net of 40 by 40 springs, whose edge is held."""
    knots = torch.arange(1600).view(40, 40)
    first = torch.cat([knots[1:].flatten(), knots[:, 1:].flatten()])
    second = torch.cat([knots[:-1].flatten(), knots[:, :-1].flatten()])
    inner = knots[1:-1, 1:-1].flatten()
    flat = torch.stack([knots // 40, knots % 40, 0 * knots], 2).view(-1, 3).double()
    (free,) = _trained(flat[inner])

    def residuals() -> Tensor:
        places = flat.index_copy(0, inner, free)
        spans = places[first] - places[second]
        pulls = spans * (1 - 0.9 / spans.norm(dim=1, keepdim=True))
        weights = flat.new_tensor([0, 0, -0.02]).expand_as(flat)
        return weights.index_add(0, first, -pulls).index_add(0, second, pulls)[inner]

    return SparseProblem([free], residuals)
