"""Reads the arguments of ``scipy.optimize.minimize`` as SciPy does."""

import inspect
import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from .._core.extension import native
from .._core.optimizer import Optimizer
from .._functional.minimize import find_method, method_key
from .._functional.refusals import OUR_NAMES, parameter_names
from .function import Array, Map

_OUR_CLASSES = {"lbfgsb": "LBFGS", "cg": "NonlinearCG"}
_SHARED = ("maxiter", "gtol", "eps", "finite_diff_rel_step", "workers", "disp")
# The options that SciPy documents for each of its methods, and their defaults where not None.
_SCIPYS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "bfgs": (("norm", "return_all", "xrtol", "hess_inv0"), {"gtol": 1e-5, "shrink": False}),
    "cg": (("norm", "return_all"), {"gtol": 1e-5, "c2": 0.4}),
    "l-bfgs-b": (
        ("ftol", "maxfun", "maxcor", "maxls", "iprint"),
        {
            "gtol": 1e-5,
            "ftol": 1e7 * float(np.finfo(float).eps),
            "maxiter": 15000,
            "maxfun": 15000,
            "maxcor": 10,
            "maxls": 20,
        },
    ),
}
_OF_OUR_CLASSES = ("norm", "return_all", "xrtol", "ftol", "maxfun", "maxcor", "maxls")
# The run itself checks these, by SciPy's rules.
_RENAMED = {OUR_NAMES[name]: name for name in ("maxiter", "maxfun", "gtol")}


@dataclass
class Settings:
    """A method, with SciPy's options by their names. `own` are those of our class."""

    name: str
    kind: type[Optimizer]
    own: dict[str, Any] = field(default_factory=dict)
    maxiter: float | None = None
    maxfun: float = math.inf
    gtol: float | None = None
    norm: float = math.inf
    ftol: float = 0
    xrtol: float = 0
    eps: Any = None
    finite_diff_rel_step: Any = None
    workers: Any = None
    hess_inv0: Any = None
    return_all: bool = False
    disp: Any = False

    @property
    def is_scipys(self) -> bool:
        return self.name.lower() in _SCIPYS

    @property
    def is_l_bfgs_b(self) -> bool:
        return self.name.lower() == "l-bfgs-b"


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """From the line of the caller, past our own frames and those of our decorators."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("torchqn.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def read_method(method: str | type[Optimizer]) -> Settings:
    ours = _OUR_CLASSES.get(method_key(method), method) if isinstance(method, str) else method
    try:
        kind = find_method(ours)
    except ValueError as error:
        raise ValueError(
            f"Unknown solver: of SciPy's there are BFGS, L-BFGS-B and CG. Any other {error}"
        ) from None
    if kind._name == "LevenbergMarquardt":
        raise ValueError(
            "LevenbergMarquardt needs a function written with torch: use torchqn.minimize"
        )
    return Settings(method if isinstance(method, str) else kind._name, kind)


def read_options(settings: Settings, tol: float | None, options: Mapping[str, Any]) -> None:
    documented, defaults = _SCIPYS.get(settings.name.lower(), (_OF_OUR_CLASSES, {}))
    ours = native.default_options(settings.kind._name).keys() - {"bounds"}
    given = dict(defaults)
    if tol is not None:
        given.update({"gtol": tol, "ftol": tol} if settings.is_l_bfgs_b else {"gtol": tol})
    known = {*_SHARED, *documented, *ours}
    if unknown := [name for name in options if name not in known]:
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    for name, value in options.items():
        if name in known and (value is not None or name in ours):
            given[_RENAMED.get(name, name)] = value
    if not given.get("maxls", 1) > 0:
        raise ValueError(f"maxls must be positive, got {given['maxls']}")
    for theirs in ("maxcor", "maxls"):
        if theirs in given:
            given.setdefault(OUR_NAMES[theirs], given.pop(theirs))
    if "c1" in given or "c2" in given:
        c1, c2 = given.get("c1", 1e-4), given.get("c2", 0.9)
        if None not in (c1, c2) and not 0 < c1 < c2 < 1:
            raise ValueError(f"'c1' and 'c2' must satisfy 0 < c1 < c2 < 1, got {c1} and {c2}")
    given.pop("iprint", None)
    for name in given.keys() & {own.name for own in fields(Settings)}:
        if (value := given.pop(name)) is not None:
            setattr(settings, name, value)
    settings.own = {"hvp": "finite_difference", **given}


def read_start(x0: Any) -> Array:
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1:
        raise ValueError(f"'x0' must only have one dimension, got shape {start.shape}")
    if np.iscomplexobj(start):
        raise TypeError("x0 must be real. Pass the real and imaginary parts as variables")
    return start.astype(np.float32 if start.dtype == np.float32 else np.float64)


def _as_bound(side: Any, none: float) -> Any:
    return none if side is None else np.asarray(side).item()


def read_bounds(bounds: Any, start: Array) -> tuple[Array, Array]:
    """The lower and upper bounds, rounded inwards to the dtype of the start."""
    if bounds is None:
        bounds = Bounds()
    elif not isinstance(bounds, Bounds):
        pairs = [(_as_bound(low, -math.inf), _as_bound(high, math.inf)) for low, high in bounds]
        bounds = Bounds(*np.array(pairs, dtype=float).reshape(-1, 2).T)
    try:
        lower, upper = (
            np.broadcast_to(own, start.shape).astype(float) for own in (bounds.lb, bounds.ub)
        )
    except ValueError:
        raise ValueError(
            f"The number of bounds is not compatible with the length of `x0`, which is {start.size}"
        ) from None
    if not np.all(lower <= upper):
        raise ValueError(
            "An upper bound is less than the corresponding lower bound, or one is NaN: see "
            f"variable {np.argmin(lower <= upper)}"
        )
    with np.errstate(over="ignore"):
        low, high = lower.astype(start.dtype), upper.astype(start.dtype)
    high = np.where(high > upper, np.nextafter(high, -np.inf), high)
    return np.minimum(np.where(low < lower, np.nextafter(low, np.inf), low), high), high


def read_first_matrix(hess_inv0: Any, size: int) -> Array:
    matrix = np.array(hess_inv0, dtype=float)
    is_valid = (
        matrix.shape == (size, size)
        and np.allclose(matrix, matrix.T)
        and np.linalg.eigvalsh(matrix)[0] > 0
    )
    if not is_valid:
        raise ValueError(
            f"'hess_inv0' must be a {size} by {size} matrix that is symmetric and positive definite"
        )
    return np.asarray((matrix + matrix.T) / 2)


def read_callback(callback: Any) -> Callable[[Array, float], object] | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")
    if parameter_names(callback) == ["intermediate_result"]:
        return lambda x, value: callback(intermediate_result=OptimizeResult(x=x, fun=value))
    return lambda x, _: callback(x)


@contextmanager
def open_workers(workers: Any) -> Iterator[Map]:
    if callable(workers):
        yield workers
    elif workers in (None, 1):
        yield map
    else:
        with multiprocessing.Pool(None if workers == -1 else workers) as pool:
            yield pool.map
