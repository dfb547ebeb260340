"""Readers for the examples' data. Each failure is a DataError that names the file and the cause."""

import gzip
import math
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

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
    """The content of a file, unpacked if it is gzipped."""
    try:
        content = path.read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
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
