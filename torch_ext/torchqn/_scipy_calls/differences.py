"""Gradients by finite differences that stay inside the bounds, and estimates of their error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .function import Array, Function

SCHEMES = ("2-point", "3-point", "cs")
_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Stencil:
    scheme: str
    #: A number, or one for each variable.
    step: Any
    #: Whether the step is a share of max(1, |x|), or of |x| alone, or else is absolute.
    least_size: float | None = 1

    def steps(self, x: Array) -> Array:
        signs = np.where(x < 0, -1.0, 1.0)
        sizes = 1 if self.least_size is None else signs * np.maximum(abs(x), self.least_size)
        steps = self.step * sizes * np.ones(x.size)
        # A step that x would absorb is replaced by the usual one.
        usual = np.sqrt(np.finfo(x.dtype).eps) * signs * np.maximum(abs(x), 1)
        return np.asarray(np.where((x + steps).astype(x.dtype) == x, usual, steps))


def stencils(scheme: str | None, eps: Any, relative_step: Any, dtype: Any) -> list[Stencil]:
    """The first to use, and then those to go on with if its error is too large.

    Central differences have far less error than forward ones, and the last step suits a function
    that is computed in float32. A step that the user has chosen is kept.
    """
    if scheme is None and eps is not None:
        return [Stencil("2-point", np.asarray(eps), least_size=None)]
    if scheme is not None and relative_step is not None:
        return [Stencil(scheme, np.asarray(relative_step), least_size=0)]
    epsilon = float(np.finfo(dtype).eps)
    if scheme == "cs":
        return [Stencil(scheme, epsilon**0.5)]
    central = [Stencil("3-point", own ** (1 / 3)) for own in sorted({epsilon, _FLOAT32_EPSILON})]
    forward = Stencil("2-point", epsilon**0.5, None if scheme is None else 1)
    return central if scheme == "3-point" else [forward, *central]


class Differences:
    def __init__(
        self, function: Function, stencils: list[Stencil], lower: Array, upper: Array
    ) -> None:
        self._function = function
        self._stencils = list(stencils)
        self._lower, self._upper = lower, upper
        self._has_only_float32_digits = True

    @property
    def is_exact(self) -> bool:
        return self._stencils[0].scheme == "cs"

    @property
    def has_central_ahead(self) -> bool:
        return self._stencils[0].scheme == "2-point" and len(self._stencils) > 1

    def refine(self) -> bool:
        """Goes on to the next stencil, if there is one."""
        has_next = len(self._stencils) > 1
        if has_next:
            del self._stencils[0]
        return has_next

    def gradient(self, x: Array, value: float) -> Array:
        return self._gradient(x, value, self._stencils[0])

    def error(self, x: Array, value: float, gradient: Array) -> Array:
        """Of each entry, from a second gradient with other steps, and from rounding."""
        own = self._stencils[0]
        other = self._stencils[1] if self.has_central_ahead else replace(own, step=2 * own.step)
        try:
            with np.errstate(all="ignore"):
                difference = abs(gradient - self._gradient(x, value, other))
        except (ArithmeticError, ValueError):
            difference = np.full(x.size, np.nan)
        epsilon = _FLOAT32_EPSILON if self._has_only_float32_digits else np.finfo(float).eps
        # Where the longer steps leave the function's domain, only the rounding is known.
        errors = np.nan_to_num(difference, posinf=0) + epsilon * abs(value / own.steps(x))
        return np.where(self._lower < self._upper, errors, 0)

    def _values(self, x: Array, free: Array, entries: Array) -> Array:
        """With each free variable in turn replaced by its entry."""

        def points() -> Iterator[Array]:
            for index, entry in zip(free, entries, strict=True):
                point = x.astype(entries.dtype)
                point[index] = entry
                yield point

        values = self._function.values(points())
        with np.errstate(over="ignore"):
            self._has_only_float32_digits &= bool(np.all(values.real.astype(np.float32) == values))
        return values

    def _gradient(self, x: Array, value: float, stencil: Stencil) -> Array:
        gradient = np.zeros_like(x)
        free = np.flatnonzero(self._lower < self._upper)
        here, steps = x[free], stencil.steps(x)[free]
        lower, upper = self._lower[free], self._upper[free]
        if stencil.scheme == "cs":
            gradient[free] = self._values(x, free, here + 1j * steps).imag / steps
            return gradient

        def slopes(moves: Array) -> tuple[Array, Array]:
            """With the moves as they were made, after rounding."""
            entries = np.clip(here + moves, lower, upper).astype(x.dtype)
            made = entries.astype(float) - here
            values = self._values(x, free, entries)
            with np.errstate(all="ignore"):
                return np.where(made == 0, 0, (values - value) / made), made

        # Where a step does not fit, it goes to the side with more room, as far as that allows.
        room = np.where(upper - here >= here - lower, upper - here, lower - here)
        fits = (lower <= here + steps) & (here + steps <= upper)
        if stencil.scheme == "2-point":
            inward = np.sign(room) * np.minimum(abs(steps), abs(room))
            gradient[free], _ = slopes(np.where(fits, steps, inward))
            return gradient
        fits &= (lower <= here - steps) & (here - steps <= upper)
        inward = np.sign(room) * np.minimum(abs(steps), abs(room) / 2)
        near, a = slopes(np.where(fits, steps, inward))
        far, b = slopes(np.where(fits, -steps, 2 * inward))
        with np.errstate(all="ignore"):
            # The slope at x of the parabola through the three values.
            gradient[free] = np.where((a == b) | (a == 0), far, (near * b - far * a) / (b - a))
        return gradient
