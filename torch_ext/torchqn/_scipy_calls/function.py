"""The user's function and its gradient, called and counted as SciPy does."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Map: TypeAlias = Callable[[Callable[[Array], Any], Iterable[Array]], Iterable[Any]]


def _as_number(value: Any) -> Any:
    try:
        number = np.asarray(value).item()
    except (TypeError, ValueError) as error:
        raise ValueError(f"fun must return a scalar value, got {value!r}") from error
    if number is None:
        raise ValueError("fun must return a scalar value, got None")
    return number


@dataclass
class _Call:
    """A class, so that a pool of processes can pickle it."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Array) -> Any:
        return _as_number(self.fun(x.copy(), *self.args))


class Function:
    """Each call gets its own copy of the point, which it may change or keep."""

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], jac: Any, workers: Map
    ) -> None:
        self._call = _Call(fun, args)
        self._jac = jac
        self._workers = workers
        self.nfev = 0
        self.njev = 0

    def values(self, points: Iterable[Array]) -> Array:
        values = list(self._workers(self._call, points))
        self.nfev += len(values)
        return np.array(values)

    def value(self, x: Array) -> float:
        self.nfev += 1
        return float(np.real(self._call(x)))

    def with_given_gradient(self, x: Array) -> tuple[float, Array]:
        fun, args = self._call.fun, self._call.args
        if callable(self._jac):
            value, gradient = self.value(x), self._jac(x.copy(), *args)
        else:
            self.nfev += 1
            both = fun(x.copy(), *args)
            if not (isinstance(both, tuple | list | np.ndarray) and len(both) >= 2):
                raise TypeError(f"with jac=True, fun must return (value, gradient), got {both!r}")
            value, gradient = float(_as_number(both[0])), both[1]
        gradient = np.array(gradient, dtype=x.dtype).reshape(-1)
        if gradient.size != x.size:
            raise ValueError(f"jac returned {gradient.size} values, but x0 has {x.size}")
        return value, gradient
