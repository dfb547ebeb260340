"""Readers for the examples' data. Each failure is a DataError that names the file and the cause."""

import bz2
import gzip
import math
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Row = TypeVar("Row")

MONK_VALUES = (3, 3, 2, 3, 4, 2)


class DataError(Exception):
    """A data file is missing or malformed."""


def default_path(*parts: str) -> Path | None:
    """A path under TORCHQN_DATA, if that is set."""
    root = os.environ.get("TORCHQN_DATA")
    return Path(root, *parts) if root else None


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if gzip or bzip2 has packed it."""
    try:
        content = path.read_bytes()
        if content.startswith(b"BZh"):
            return bz2.decompress(content)
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise DataError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def read_text(path: Path) -> str:
    content = read_bytes(path)
    is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise DataError(f"{path}: not UTF-8 text, at byte {error.start}") from error


def _rows(path: Path, parse: Callable[[list[str]], Row]) -> Iterator[Row]:
    """Parses the words of each line that has any before a ``#``."""
    is_empty = True
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if words := line.partition("#")[0].split():
            is_empty = False
            try:
                yield parse(words)
            except ValueError as error:
                raise DataError(f"{path}, line {number}: {error}") from error
    if is_empty:
        raise DataError(f"{path}: no rows")


def _finite(word: str) -> float:
    value = float(word)
    if not math.isfinite(value):
        raise ValueError(f"{word!r} is not a finite number")
    return value


def read_numbers(path: Path) -> Tensor:
    """A table whose columns are parted by white space."""
    widths: set[int] = set()

    def parse(words: list[str]) -> list[float]:
        widths.add(len(words))
        if len(widths) > 1:
            raise ValueError(f"it has {len(words)} columns, unlike the lines before it")
        return [_finite(word) for word in words]

    return torch.tensor(list(_rows(path, parse)), dtype=torch.float64)


def _libsvm_row(words: list[str]) -> tuple[float, dict[int, float]]:
    features: dict[int, float] = {}
    for word in words[1:]:
        index, colon, value = word.partition(":")
        if not (colon and index.isdecimal() and int(index) < 2**31):
            raise ValueError(f"expected index:value, got {word!r}")
        if int(index) in features:
            raise ValueError(f"feature {index} is given twice")
        features[int(index)] = _finite(value)
    return _finite(words[0]), features


def read_libsvm(path: Path) -> tuple[Tensor, Tensor]:
    """A sparse float64 matrix of features, and two classes as labels of -1 and 1."""
    labels, features = zip(*_rows(path, _libsvm_row), strict=True)
    classes = sorted(set(labels))
    if len(classes) != 2:
        raise DataError(f"{path}: expected two classes, found {len(classes)}: {classes[:5]}")
    rows = [row for row, own in enumerate(features) for _ in own]
    columns = [index for own in features for index in own]
    # The format counts from 1, but some tools write it from 0.
    first = min(1, min(columns, default=1))
    with torch.sparse.check_sparse_tensor_invariants():  # type: ignore[no-untyped-call]
        matrix = torch.sparse_coo_tensor(
            torch.tensor([rows, [column - first for column in columns]], dtype=torch.int64),
            torch.tensor(
                [value for own in features for value in own.values()], dtype=torch.float64
            ),
            (len(labels), max(columns, default=0) + 1 - first),
        )
    return matrix.coalesce(), torch.tensor([2.0 * classes.index(y) - 1 for y in labels]).double()


def _monk_row(words: list[str]) -> list[float]:
    if len(words) not in (7, 8):
        raise ValueError(f"expected a class, six attributes and an id, got {len(words)} fields")
    label, *attributes = (int(word) for word in words[:7])
    if label not in (0, 1):
        raise ValueError(f"the class must be 0 or 1, got {label}")
    row = [float(label)]
    for value, count in zip(attributes, MONK_VALUES, strict=True):
        if not 1 <= value <= count:
            raise ValueError(f"an attribute with {count} values is {value}")
        row += [float(value == choice + 1) for choice in range(count)]
    return row


def read_monks(path: Path) -> tuple[Tensor, Tensor]:
    """17 one-hot inputs, and a column of targets of 0 and 1."""
    table = torch.tensor(list(_rows(path, _monk_row)), dtype=torch.float64)
    return table[:, 1:], table[:, :1]


class PoseGraph(NamedTuple):
    """Each pose and each measurement is x, y and an angle."""

    poses: Tensor
    # For each edge, the two poses, the second as seen from the first, and a 3 by 3 matrix.
    pairs: Tensor
    measured: Tensor
    information: Tensor


def _g2o_row(words: list[str]) -> tuple[list[int], list[float]]:
    if words[0] == "FIX":
        return [], []
    ids, numbers = {"VERTEX_SE2": (1, 3), "EDGE_SE2": (2, 9)}.get(words[0], (0, 0))
    if not ids:
        raise ValueError(f"expected VERTEX_SE2 or EDGE_SE2, got {words[0]!r}")
    if len(words) != 1 + ids + numbers:
        raise ValueError(f"{words[0]} needs {ids + numbers} fields, got {len(words) - 1}")
    return [int(word) for word in words[1 : 1 + ids]], [_finite(word) for word in words[1 + ids :]]


def read_g2o(path: Path) -> PoseGraph:
    """A graph in the plane, with its poses in the order of their ids."""
    rows = list(_rows(path, _g2o_row))
    vertices = sorted((ids[0], numbers) for ids, numbers in rows if len(ids) == 1)
    edges = [(ids, numbers) for ids, numbers in rows if len(ids) == 2]
    places = {name: place for place, (name, _) in enumerate(vertices)}
    if len(places) < len(vertices):
        raise DataError(f"{path}: a vertex is given twice")
    if not edges:
        raise DataError(f"{path}: no edges")
    if unknown := {name for ids, _ in edges for name in ids} - places.keys():
        raise DataError(f"{path}: an edge names vertex {min(unknown)}, which is not given")
    table = torch.tensor([numbers for _, numbers in edges], dtype=torch.float64)
    # The file has the upper triangle, row by row.
    information = table[:, 3:][:, torch.tensor([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]
    if torch.linalg.cholesky_ex(information).info.any():
        raise DataError(f"{path}: an information matrix is not positive definite")
    return PoseGraph(
        torch.tensor([pose for _, pose in vertices], dtype=torch.float64),
        torch.tensor([[places[name] for name in ids] for ids, _ in edges]),
        table[:, :3],
        information,
    )


class Scene(NamedTuple):
    """A camera is a rotation vector, a translation, a focal length and two distortions."""

    cameras: Tensor
    points: Tensor
    # For each observation, its camera and its point, and where that was seen.
    pairs: Tensor
    pixels: Tensor


def read_bundle(path: Path) -> Scene:
    """The format of Bundle Adjustment in the Large (Agarwal et al. 2010)."""
    rows = _rows(path, lambda words: [_finite(word) for word in words])
    numbers = torch.tensor([own for row in rows for own in row], dtype=torch.float64)
    counts = [int(own) for own in numbers[:3].tolist() if own >= 1 and own.is_integer()]
    if len(counts) < 3:
        raise DataError(
            f"{path}: it must begin with the counts of cameras, points and observations"
        )
    sizes = [3, 4 * counts[2], 9 * counts[0], 3 * counts[1]]
    if len(numbers) != sum(sizes):
        raise DataError(f"{path}: its counts call for {sum(sizes)} numbers, got {len(numbers)}")
    _, seen, cameras, points = numbers.split(sizes)
    pairs, pixels = seen.view(-1, 4).split(2, 1)
    if not torch.all((pairs >= 0) & (pairs < numbers[:2]) & (pairs == pairs.round())):
        raise DataError(f"{path}: an observation names a camera or a point that is not there")
    return Scene(cameras.view(-1, 9), points.view(-1, 3), pairs.long(), pixels.contiguous())
