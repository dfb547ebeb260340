"""What ``torchqn.minimize`` and ``torchqn.scipy.minimize`` both take from SciPy's interface."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any


def bound_pairs(bounds: Any, as_number: Callable[[Any], float]) -> list[tuple[float, float]]:
    """A (min, max) for each variable, in which None stands for no bound."""
    return [
        (
            -math.inf if low is None else as_number(low),
            math.inf if high is None else as_number(high),
        )
        for low, high in bounds
    ]


def meets_ftol(ftol: float, before: float, after: float) -> bool:
    """Whether an iteration has changed the loss by less than this share of it, or of 1."""
    return ftol > 0 and abs(before - after) <= ftol * max(abs(before), abs(after), 1)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """From the line of the caller, past our own frames and those of our decorators."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("torchqn.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
