"""Each operator beside its definition, worked out in float64 on the host."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

ops = torch.ops.torchqn

# Around the lengths of a vector load, a warp, a block of threads, its runs, and a CPU tile.
LENGTHS = (0, 1, *(edge + side for edge in (4, 32, 256, 1024, 2048, 4096) for side in (-1, 0, 1)))
# Longer than one sweep of the largest grid.
LONG = 2**21 + 2053
DTYPES = (
    (torch.float32, torch.float32),
    (torch.float32, torch.bfloat16),
    (torch.float64, torch.float64),
    (torch.float64, torch.float32),
)

# A result, what it should be, and the size of the terms that it is the sum of.
Finding = tuple[Tensor, Tensor, Tensor]


@dataclass
class Case:
    length: int
    dtype: torch.dtype
    row_dtype: torch.dtype
    device: torch.device
    # Whether the vectors start one element past an aligned address.
    is_unaligned: bool = False

    def vector(self, dtype: torch.dtype | None = None, length: int | None = None) -> Tensor:
        length = self.length if length is None else length
        values = torch.randn(length + self.is_unaligned).to(self.device, dtype or self.dtype)
        return values[int(self.is_unaligned) :]

    def rows(self) -> list[Tensor]:
        count = 2 if self.length >= LONG else 5 + self.length % 7
        if self.is_unaligned:
            return [self.vector(self.row_dtype) for _ in range(count)]
        matrix = torch.randn(count, self.length + 8 - self.length % 8)
        return list(matrix.to(self.device, self.row_dtype)[:, : self.length].unbind())

    def pieces(self) -> list[Tensor]:
        third = self.length // 3
        strided = self.vector(length=2 * third)[::2]
        return [self.vector(length=third), strided, self.vector(length=self.length - 2 * third)]


def wide(*tensors: Tensor) -> Tensor:
    """A float64 copy on the host of one tensor, or of several as rows."""
    copies = [tensor.cpu().to(torch.float64, copy=True) for tensor in tensors]
    return torch.stack(copies) if len(copies) > 1 else copies[0]


def same(result: Tensor, expected: Tensor) -> Finding:
    return result, expected, expected.abs()


def product(result: Tensor, left: Tensor, right: Tensor) -> Finding:
    return result, left @ right, left.abs() @ right.abs()


def _largest(vector: Tensor) -> Tensor:
    return torch.cat([vector.abs(), vector.new_zeros(1)]).max()


def _summary(result: Tensor, vector: Tensor, against: Tensor) -> Iterator[Finding]:
    yield product(result[:2], wide(against, vector), wide(vector))
    yield same(result[2], _largest(wide(vector)))


def _gather(case: Case) -> Iterator[Finding]:
    out, pieces, against = case.vector(), case.pieces(), case.vector()
    yield from _summary(ops.gather(out, pieces, -0.3, against), out, against)
    yield same(out, -0.3 * wide(torch.cat(pieces)))


def _scatter(case: Case) -> Iterator[Finding]:
    flat, pieces = case.vector(), case.pieces()
    ops.scatter(pieces, flat)
    yield same(torch.cat(pieces), wide(flat))


def _advance(case: Case) -> Iterator[Finding]:
    out, pieces, x, direction = case.vector(), case.pieces(), case.vector(), case.vector()
    result = ops.advance(out, pieces, x, direction, 0.3)
    yield product(out, wide(x, direction).T, torch.tensor([1, 0.3], dtype=torch.float64))
    yield same(torch.cat(pieces), wide(out))
    yield same(result, torch.stack([_largest(wide(out) - wide(x)), _largest(wide(out))]))


def _dots(case: Case) -> Iterator[Finding]:
    # The products of the last two are beyond the range of float32.
    rows = case.rows()
    vectors = [case.vector().mul_(size) for size in (1, 0, 2.0**-120, 2.0**120)]
    rows[0].mul_(2.0**-30)
    rows[1].mul_(2.0**10)
    yield product(ops.dots(rows, vectors), wide(*rows), wide(*vectors).T)


def _store_pair(case: Case) -> Iterator[Finding]:
    s, y, x, gradient = (case.vector() for _ in range(4))
    *rows, s_copy, y_copy = case.rows()
    expected = (wide(x, gradient) - wide(s, y)).to(case.dtype).to(case.row_dtype).double()
    result = ops.store_pair(s, y, x, gradient, rows, True, s_copy, y_copy)
    yield same(torch.stack([s, y]), expected)
    yield same(torch.stack([s_copy, y_copy]), expected)
    yield product(result, wide(*rows, s, y), wide(gradient, y, s).T)


def _combine(case: Case) -> Iterator[Finding]:
    out, vector, rows = case.vector(), case.vector(), case.rows()
    weights = torch.randn(len(rows) + 1, dtype=torch.float64)
    yield from _summary(ops.combine(out, vector, rows, weights), out, vector)
    yield product(out, wide(vector, *rows).T, weights)


def _extend(case: Case) -> Iterator[Finding]:
    out, vector, (*rows, row) = case.vector(), case.vector(), case.rows()
    weights = torch.randn(2, len(rows) + 1, dtype=torch.float64)
    yield from _summary(ops.extend(out, row, vector, rows, weights.flatten()), out, vector)
    yield product(out, wide(vector, *rows).T, weights[0])
    yield product(row, wide(vector, *rows).T, weights[1])


def _square(case: Case) -> tuple[Tensor, Tensor]:
    order = case.length % 301
    return case.vector(length=order * order).view(order, order), case.vector(length=order)


def _dense_product(case: Case) -> Iterator[Finding]:
    matrix, vector = _square(case)
    yield product(ops.dense_product(matrix, vector), wide(matrix), wide(vector))


def _dense_update(case: Case) -> Iterator[Finding]:
    matrix, vector = _square(case)
    term = case.vector(length=len(vector))
    terms = 0.7 * wide(matrix), -2 * wide(term).outer(wide(term))
    result = ops.dense_update(matrix, 0.7, [term], torch.tensor([-2.0]), vector)
    yield matrix, terms[0] + terms[1], terms[0].abs() + terms[1].abs()
    yield product(result, wide(matrix), wide(vector))


def _box(case: Case) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A point with many entries on its bounds, a gradient, and the lower and upper bounds."""
    lower, upper = case.vector().abs_().neg_(), case.vector().abs_()
    lower[::5], upper[1::5] = -torch.inf, torch.inf
    return case.vector().clamp_(lower, upper), case.vector(), lower, upper


def _speeds(x: Tensor, move: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return (move / (torch.where(move > 0, upper, lower) - x)).abs().masked_fill(move == 0, 0)


def _advance_within(case: Case) -> Iterator[Finding]:
    out, pieces, (x, direction, lower, upper) = case.vector(), case.pieces(), _box(case)
    result = ops._advance_within(out, pieces, x, direction, 0.5, lower, upper)
    yield same(out, (wide(x) + wide(direction) / 2).clamp(wide(lower), wide(upper)))
    yield same(torch.cat(pieces), wide(out))
    yield same(result, torch.stack([_largest(wide(out) - wide(x)), _largest(wide(out))]))


def _free_largest(case: Case) -> Iterator[Finding]:
    x, gradient, lower, upper = wide(*(box := _box(case)))
    is_free = _speeds(x, -gradient, lower, upper).isfinite()
    yield same(ops._free_largest(*box), _largest(gradient * is_free)[None])


def _find_free(case: Case) -> Iterator[Finding]:
    x, gradient, lower, upper = wide(*(box := _box(case)))
    speeds, changes, *parts = (case.vector() for _ in range(5))
    rows = case.rows()[:2]
    expected = _speeds(x, -gradient, lower, upper).nan_to_num(posinf=-1)
    changed = ((expected < 0) != (wide(speeds) < 0)).double()
    result = ops._find_free(speeds, changes, parts, *box, rows)
    yield same(torch.stack([speeds, changes]), torch.stack([expected, changed]))
    yield same(torch.stack(parts), wide(gradient, *rows) * (expected >= 0))
    totals = wide(parts[0]).square().sum(), changed.sum(), _largest(expected.clamp(min=0))
    yield same(result, torch.stack(totals))


def _aim(case: Case) -> Iterator[Finding]:
    x, gradient, lower, upper = wide(*(box := _box(case)))
    direction, speeds = case.vector(), case.vector()
    speeds.masked_fill_((box[2].isinf() | box[3].isinf()) & (speeds > 0), 0)
    stopped = torch.where(gradient < 0, upper, lower) - x
    move = torch.where(wide(speeds) >= 1, stopped, wide(direction) / 2 * (wide(speeds) >= 0))
    result = ops._aim(direction, *box, speeds, 1, 0, 0.5)
    yield same(direction, move.clamp(lower - x, upper - x))
    yield from _summary(result[:3], direction, box[1])
    yield same(result[3], _largest(_speeds(x, wide(direction), lower, upper)))


def _columns(case: Case) -> Iterator[Finding]:
    rows, indices = case.rows(), torch.randperm(case.length)[:3000]
    yield same(ops._columns(rows, indices.to(case.device)), wide(*rows).T[indices])


CHECKS: dict[str, Callable[[Case], Iterator[Finding]]] = {
    "gather": _gather,
    "scatter": _scatter,
    "advance": _advance,
    "dots": _dots,
    "store_pair": _store_pair,
    "combine": _combine,
    "extend": _extend,
    "dense_product": _dense_product,
    "dense_update": _dense_update,
    "_advance_within": _advance_within,
    "_free_largest": _free_largest,
    "_find_free": _find_free,
    "_aim": _aim,
    "_columns": _columns,
}

# An error is counted in roundings of the terms' magnitudes. A sum of k terms has about sqrt(k).
MOST_ROUNDINGS = 32


def cases(device: torch.device, lengths: tuple[int, ...] = LENGTHS) -> Iterator[Case]:
    for dtype, row_dtype in DTYPES:
        # MPS has no float64.
        if device.type != "mps" or dtype == torch.float32:
            for length in lengths:
                yield Case(length, dtype, row_dtype, device)
                if length < LONG:
                    yield Case(length, dtype, row_dtype, device, is_unaligned=True)


def roundings(name: str, case: Case) -> float:
    """The operator's worst error. It is infinite if a result is NaN or has the wrong shape."""
    worst = 0.0
    for result, expected, size in CHECKS[name](case):
        if result.shape != expected.shape:
            return float("inf")
        limits: Any = max(map(torch.finfo, (result.dtype, case.dtype)), key=lambda own: own.eps)
        # In float64 the sums are plain ones, those of the reference too.
        growth = max(1, case.length**0.5 / 8) if limits.bits == 64 else 1
        errors = (wide(result) - expected).abs() / (limits.eps * growth * size + 1e-300)
        worst = max(worst, _largest(errors.flatten()).nan_to_num(float("inf")).item())
    return worst
