"""The errors with which ``torchqn.minimize`` sends a call in SciPy's style to ``torchqn.scipy``.

The two functions give different meanings to the same arguments. Whatever has a meaning only in
SciPy, or one in each, is refused here, so that ``minimize`` never has to choose between them.
"""

import inspect
import re
from collections.abc import Callable, Mapping, Sized
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from torch import Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

ADVICE = "For a call in SciPy's style, use torchqn.scipy.minimize"

# SciPy's options that our classes have under another name, and those that they lack.
OUR_NAMES = {
    "maxiter": "max_iter",
    "maxfun": "max_eval",
    "maxcor": "history_size",
    "maxls": "max_line_search",
    "gtol": "tolerance_grad",
}
_OF_SCIPYS_FUNCTION = ("tol", "hess", "hessp", "constraints")
_OF_SCIPYS_METHODS = ("ftol", "xrtol", "norm", "hess_inv0", "disp", "iprint", "return_all")
_OF_SCIPYS_DIFFERENCES = ("eps", "finite_diff_rel_step", "workers")

NUMPY_FUNCTION = "fun or jac is written for NumPy, which autograd cannot follow. Use torch in it"


def refusal(cause: str) -> TypeError:
    return TypeError(f"torchqn.minimize: {cause}. {ADVICE}")


def refusing_scipys_order(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """SciPy's third parameter is ``args``. Python's own errors would not say that."""

    @wraps(function)
    def checked(*values: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        if len(values) > 3 or (len(values) == 3 and "method" in named):
            raise refusal("the third argument is method. Pass args and all others by name")
        return function(*values, **named)

    return checked


def check_options(options: Mapping[str, Any], x: Tensor) -> None:
    for name in options:
        if name in OUR_NAMES:
            raise refusal(f"{name!r} is SciPy's name for the option {OUR_NAMES[name]!r}")
        if name in (*_OF_SCIPYS_FUNCTION, *_OF_SCIPYS_METHODS, *_OF_SCIPYS_DIFFERENCES):
            raise refusal(f"{name!r} is an option of SciPy's, which our optimizers do not have")
    if (bounds := options.get("bounds")) is not None and not _is_only_a_box(bounds, x):
        raise refusal(
            "bounds must be (lower, upper), each None, a number or a tensor, so that they cannot "
            f"be taken for a pair (min, max) for each variable; got {bounds!r:.200}"
        )
    if callable(callback := options.get("callback")):
        for name in {"x", "xk", "intermediate_result"}.intersection(parameter_names(callback)[:1]):
            raise refusal(f"callback gets a Report, and no point. Rename its parameter {name!r}")


def _is_only_a_box(bounds: Any, x: Tensor) -> bool:
    """Whether this is our ``(lower, upper)``, and could not be SciPy's pairs as well."""
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        return False
    # A side that is a list has one item for each tensor, and there is only one.
    if any(isinstance(side, tuple | list) and len(side) != 1 for side in bounds):
        return False
    arrays = [side for side in bounds if not isinstance(side, Tensor)]
    return [getattr(side, "shape", None) for side in arrays] != [(2,), (2,)] or x.shape != (2,)


def parameter_names(callback: Callable[..., Any]) -> list[str]:
    """SciPy tells its kinds of callback apart by these."""
    try:
        return list(inspect.signature(callback).parameters)
    except ValueError:
        return []  # A function written in C need not have a signature.


def as_arguments(args: Any) -> tuple[Any, ...]:
    """A value that has no items can only be one argument."""
    if isinstance(args, tuple):
        return args
    if isinstance(args, Sized) and getattr(args, "ndim", 1) > 0:
        raise refusal(f"a {type(args).__name__} as args could be one or many. Pass a tuple")
    return (args,)


def call(function: Callable[..., Any], x: Tensor, args: tuple[Any, ...]) -> Any:
    """Calls the user's function. If it fails on a tensor and works on an array, says so."""
    try:
        return function(x, *args)
    except (AttributeError, RuntimeError, TypeError) as error:
        is_of_types = re.search("numpy|Tensor|axis|invalid combination", str(error))
        if is_of_types and _works_on_numpy(function, x, args):
            raise refusal(NUMPY_FUNCTION) from error
        raise


def _works_on_numpy(function: Callable[..., Any], x: Tensor, args: tuple[Any, ...]) -> bool:
    try:
        return not isinstance(function(x.numpy(force=True).copy(), *args), Tensor)
    except Exception:
        return False
