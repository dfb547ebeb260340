"""What a fit says of its own errors, and the table that shows it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from torch import Tensor

from .extension import native

LossKind = Literal["least_squares", "chi_square", "likelihood", "sandwich"]
# `absolute_sigma`, `kind` and `noise`.
Question = tuple[bool, LossKind | None, bool]

_STRONG_CORRELATION = 0.5
_MOST_CORRELATIONS = 10


def in_either_order(first: Any, second: Any) -> tuple[Callable[..., Tensor] | None, bool]:
    """The function and ``absolute_sigma``, since ``standard_errors`` takes either one first."""
    function, is_absolute = first, second
    if callable(second) or isinstance(first, bool):
        function, is_absolute = second or None, bool(first)
    if not (function is None or callable(function)):
        raise TypeError(f"of must be a function that gives the values, got {function!r}")
    if function is None:
        return None, bool(is_absolute)

    def values_of(*point: Tensor) -> Tensor:
        if not isinstance(values := function(*point), Tensor):
            raise TypeError(f"of must return a tensor, got a {type(values).__name__}")
        return values

    return values_of, bool(is_absolute)


class FitErrors(NamedTuple):
    """The tensors have a row for each fit, and the rest is about the first."""

    covariances: "Tensor | native.SparseCovariance"
    noise_variances: Tensor
    reading: str
    degrees_of_freedom: float
    reduced_chi_square: float

    @property
    def matrices(self) -> Tensor:
        own = self.covariances
        return own if isinstance(own, Tensor) else own.matrix()[None]

    def table(self, names: Sequence[str], values: Sequence[float]) -> str:
        """The values with their errors, and the strong correlations."""
        lines = [f"read as: {self.reading}"]
        if not math.isnan(self.degrees_of_freedom):
            lines.append(f"degrees of freedom: {self.degrees_of_freedom:.0f}")
        if not math.isnan(self.reduced_chi_square):
            lines.append(f"reduced chi-square: {self.reduced_chi_square:.6g}")
        own = self.covariances
        errors = (own[0].diagonal() if isinstance(own, Tensor) else own.variances()).sqrt().tolist()
        is_exact = not any(errors)
        width = max(map(len, names), default=0)
        for name, value, error in zip(names, values, errors, strict=True):
            spread = f"+/- {error:.3g}" if error or is_exact else "(fixed, or on its bound)"
            lines.append(f"  {name:<{width}}  {value:>13.7g} {spread}")
        if strong := self._strong_correlations():
            lines.append("strong correlations:")
            lines += [f"  {names[i]}, {names[j]}: {own:+.3f}" for own, i, j in strong]
        return "\n".join(lines)

    def _strong_correlations(self) -> list[tuple[float, int, int]]:
        if not isinstance(self.covariances, Tensor):
            return []
        errors = self.covariances[0].diagonal().sqrt()
        correlations = (self.covariances[0] / errors / errors[:, None]).triu(1).cpu()
        pairs = (correlations.abs() >= _STRONG_CORRELATION).nonzero().tolist()
        found = [(correlations[i, j].item(), i, j) for i, j in pairs]
        return sorted(found, key=lambda own: -abs(own[0]))[:_MOST_CORRELATIONS]
