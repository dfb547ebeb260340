"""The calls in SciPy's style that ``torchqn.minimize`` has always taken.

It has to guess whether a call is ours or SciPy's. Add no guesses: ``torchqn.scipy`` needs none.
"""

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sized
from typing import Any

import torch
from torch import Tensor

from .._core.report import Report
from .arrays import from_numpy
from .scipy_conventions import OUR_NAMES, bound_pairs, meets_ftol, parameter_names, warn

OPTIONS = (*OUR_NAMES, "ftol", "disp")

# With the values that ask for nothing, which wrappers pass as a matter of course.
_UNSUPPORTED: dict[str, tuple[Any, ...]] = {
    "constraints": (None, (), [], {}),
    "hess": (None,),
    "hessp": (None,),
}


def take_options(settings: dict[str, Any]) -> tuple[float | None, bool]:
    """Gives SciPy's options our names, in place. Returns the two that we lack: ftol and disp."""
    for name, harmless in _UNSUPPORTED.items():
        value = settings.pop(name, None)
        if not any(type(value) is type(own) and value == own for own in harmless):
            raise ValueError(f"minimize does not support {name}, got {value!r}")
    for theirs, ours in OUR_NAMES.items():
        if (value := settings.pop(theirs, None)) is not None:
            if ours in settings:
                raise TypeError(f"{theirs} and {ours} are the same option; pass one of them")
            settings[ours] = value
            if theirs == "maxiter" and value == 0:
                settings.update(max_iter=1, lr=0)
    ftol = settings.pop("ftol", None)
    if ftol is not None and not ftol >= 0:
        raise ValueError(f"ftol must be at least 0, got {ftol!r}")
    return ftol, bool(settings.pop("disp", False))


def as_arguments(fun: Callable[..., Any], args: Any, may_unpack: bool) -> tuple[Any, ...]:
    """If ``args`` is not a tuple, SciPy passes it as one argument. We unpack it if ``fun`` can."""
    if isinstance(args, tuple):
        return args
    if not (may_unpack and isinstance(args, Sized) and getattr(args, "ndim", 1) > 0):
        return (args,)
    if not _takes(fun, len(args)):
        return (args,)
    if _takes(fun, 1) and not isinstance(args, str):
        _warn_of_two_readings(
            "args is unpacked, where SciPy would pass it as one argument. Pass a tuple"
        )
    return (*args,)  # type: ignore[misc]


def _takes(fun: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(fun).bind(None, *range(arguments))
    except TypeError:
        return False
    except ValueError:
        pass  # A function written in C need not have a signature.
    return True


def _warn_of_two_readings(ours: str) -> None:
    warn(
        f"this call of torchqn.minimize can be read in two ways: {ours}, or use "
        "torchqn.scipy.minimize for SciPy's reading",
        UserWarning,
    )


def _could_be_pairs(bounds: Any, shape: torch.Size) -> bool:
    """Whether two arrays are also a valid (min, max) for each of two variables, of another box."""
    are_arrays = all(
        getattr(side, "shape", None) == (2,) and not isinstance(side, Tensor) for side in bounds
    )
    return bool(
        shape == (2,)
        and are_arrays
        and all(low <= high for low, high in bounds)
        and bounds[0][1] != bounds[1][0]
    )


def clipping(bounds: Any, x: Tensor) -> Callable[[Tensor], Tensor] | None:
    """The projection into our ``(lower, upper)`` of one tensor, of points near x."""
    if bounds is None:
        return None
    sides = (side[0] if isinstance(side, tuple | list) else side for side in bounds)
    lower, upper = (
        torch.as_tensor(none if side is None else side, dtype=torch.float64, device="cpu")
        for side, none in zip(sides, (-math.inf, math.inf), strict=True)
    )
    # A bound may have no exact value in x's dtype, so an entry that would pass it stays at x.
    return lambda point: point.where(
        ((lower <= point.cpu().double()) & (point.cpu().double() <= upper)).to(x.device), x
    )


def as_box(bounds: Any, shape: torch.Size) -> Any:
    """``(lower, upper)`` from that itself, from a pair for each variable, or from ``Bounds``."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = (
            torch.tensor(side, dtype=torch.float64, device="cpu") for side in (bounds.lb, bounds.ub)
        )
        return tuple(
            side.reshape(shape) if side.numel() == shape.numel() else side.squeeze()
            for side in sides
        )
    # A side that is a list has one item for each tensor, and there is only one.
    is_ours = (
        isinstance(bounds, tuple | list)
        and len(bounds) == 2
        and not any(isinstance(side, tuple | list) and len(side) != 1 for side in bounds)
    )
    if is_ours and _could_be_pairs(bounds, shape):
        _warn_of_two_readings(
            "two bounds for two variables are taken as (lower, upper), where SciPy would take a "
            "(min, max) for each variable. Pass them as tensors"
        )
    if is_ours or not isinstance(bounds, Sized):
        return bounds
    try:
        pairs = bound_pairs(bounds, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"bounds must be (lower, upper), or a pair (min, max) for each variable: {error}"
        ) from error
    if len(pairs) not in (1, shape.numel()):
        raise ValueError(f"bounds has {len(pairs)} pairs, but x0 has {shape.numel()} values")
    table = torch.tensor(pairs, dtype=torch.float64, device="cpu").expand(shape.numel(), 2)
    return tuple(side.reshape(shape) for side in table.unbind(1))


def with_given_gradient(
    fun: Callable[..., Any],
    jac: Callable[..., Any] | bool,
    x: Tensor,
    point: Callable[[], Any],
    args: tuple[Any, ...],
) -> Callable[[], Tensor]:
    """The closure of a function that brings its own gradient. Each call gets a new ``point()``."""

    def closure() -> Tensor:
        result = fun(point(), *args)
        if callable(jac):
            result = result, jac(point(), *args)
        elif not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(f"with jac=True, fun must return (value, gradient), got {result!r}")
        value, gradient = (
            own.detach() if isinstance(own, Tensor) else from_numpy(own) for own in result
        )
        if gradient.numel() != x.numel():
            raise ValueError(f"jac returned {gradient.numel()} values, but x0 has {x.numel()}")
        x.grad = gradient.to(x).reshape(x.shape)
        return value

    return closure


NEEDS_GRADIENT = (
    "fun seems to be written for NumPy, which autograd cannot differentiate. Pass jac=<a function "
    "that returns the gradient>, or jac=True if fun returns (value, gradient), or write fun with "
    "torch operations. torchqn.scipy.minimize takes finite differences"
)


def with_autograd(fun: Callable[..., Any], x: Tensor, args: tuple[Any, ...]) -> Callable[[], Any]:
    """The closure of a torch function, which names the way out if it is a NumPy function."""
    is_first = True

    def closure() -> Any:
        nonlocal is_first
        if not is_first:
            return fun(x, *args)
        is_first = False
        try:
            value = fun(x, *args)
        except (AttributeError, RuntimeError, TypeError) as error:
            if re.search("numpy|Tensor|axis|invalid combination", str(error)) and _works_on_numpy(
                fun, x, args
            ):
                raise TypeError(NEEDS_GRADIENT) from error
            raise
        if x.grad is None and not isinstance(value, Tensor | None) and _is_finite(value):
            raise ValueError(f"the closure gave no gradient: {NEEDS_GRADIENT}")
        return value

    return closure


def _is_finite(value: Any) -> bool:
    return hasattr(value, "__float__") and math.isfinite(value)


def _works_on_numpy(fun: Callable[..., Any], x: Tensor, args: tuple[Any, ...]) -> bool:
    try:
        return not isinstance(fun(x.numpy(force=True).copy(), *args), Tensor)
    except Exception:
        return False


def asks_for_points(callback: Callable[..., Any], names: tuple[str, ...]) -> bool:
    """Whether the one parameter of a callback has one of these names."""
    return next(iter(parameter_names(callback)), None) in names


class RelativeChange:
    """A callback that stops a run by SciPy's ``ftol``."""

    def __init__(self, ftol: float, state: Mapping[str, Any]) -> None:
        self._ftol = ftol
        self._state = state
        self.is_met = False

    def __call__(self, report: Report) -> bool:
        self.is_met = meets_ftol(self._ftol, self._state["prev_loss"], report.loss)
        return self.is_met
