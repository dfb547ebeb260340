"""``scipy.optimize.minimize`` on our optimizers, for programs that are written with NumPy.

``from torchqn.scipy import minimize`` is the whole migration. This module needs SciPy.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

try:
    import scipy.optimize
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torchqn.scipy needs SciPy: pip install scipy", name="scipy"
    ) from error

from ._core.optimizer import Optimizer
from ._scipy_calls import arguments
from ._scipy_calls.arguments import warn
from ._scipy_calls.arrays import InverseHessian
from ._scipy_calls.differences import SCHEMES, Differences, stencils
from ._scipy_calls.function import Function
from ._scipy_calls.run import Run

__all__ = ["InverseHessian", "method", "minimize"]


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> scipy.optimize.OptimizeResult:
    """Minimises ``fun(x, *args)`` from ``x0``. The arguments and the result are SciPy's.

    Example:
        >>> from scipy.optimize import rosen
        >>> from torchqn.scipy import minimize
        >>> minimize(rosen, [-1.2, 1.0]).x.round(3).tolist()
        [1.0, 1.0]

    Args:
        fun: Takes a one-dimensional array, and returns a number.
        x0: The start.
        args: Further arguments for ``fun`` and ``jac``.
        method: ``"BFGS"``, ``"L-BFGS-B"``, ``"CG"``, or one of our classes or its name, such as
            ``"SSBroyden"``. The default is ``"BFGS"``, or with bounds ``"L-BFGS-B"``.
        jac: A function that returns the gradient, ``True`` if ``fun`` returns it with the value, or
            ``"2-point"``, ``"3-point"`` or ``"cs"`` for differences. The default is differences.
        hess: Not used. It gives a warning.
        hessp: The same.
        bounds: A pair ``(min, max)`` for each variable, or a ``scipy.optimize.Bounds``.
        constraints: Not supported.
        tol: The default of ``gtol``, and for ``"L-BFGS-B"`` of ``ftol`` too.
        callback: ``callback(xk)`` or ``callback(intermediate_result)``, after each iteration. It
            may raise ``StopIteration``.
        options: Those that SciPy documents for the method, and those of our class.
    """
    if method is None:
        method = "BFGS" if bounds is None else "L-BFGS-B"
    if callable(method) and not (isinstance(method, type) and issubclass(method, Optimizer)):
        given = jac, hess, hessp, bounds, constraints, tol, callback, options
        return scipy.optimize.minimize(fun, x0, args, method, *given)
    if not (
        constraints is None or (isinstance(constraints, tuple | list | dict) and not constraints)
    ):
        raise ValueError(
            "torchqn does not support constraints, only bounds. Use SciPy's SLSQP or trust-constr"
        )
    settings = arguments.read_method(method)
    start = arguments.read_start(x0)
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            warn(f"Method {settings.name} does not use Hessian information ({name}).")
    if bounds is not None and settings.is_scipys and not settings.is_l_bfgs_b:
        warn(f"Method {settings.name} cannot handle bounds. They are ignored.")
        bounds = None
    arguments.read_options(settings, tol, options or {})
    box = arguments.read_bounds(bounds, start)
    if isinstance(jac, str) and jac not in SCHEMES:
        raise ValueError(f"jac must be a function, True, None or one of {SCHEMES}, got {jac!r}")

    with arguments.open_workers(settings.workers) as workers, torch.inference_mode(False):
        function = Function(fun, args if isinstance(args, tuple) else (args,), jac, workers)
        differences = None
        if not (callable(jac) or jac is True):
            scheme = jac if isinstance(jac, str) else None
            steps = stencils(scheme, settings.eps, settings.finite_diff_rel_step, start.dtype)
            differences = Differences(function, steps, *box)
        run = Run(settings, function, differences, start, box, arguments.read_callback(callback))
        result = run.result(run.solve())
    if settings.disp and not settings.is_l_bfgs_b:
        _show(result)
    return result


def _show(result: scipy.optimize.OptimizeResult) -> None:
    if result.success:
        print(result.message)
    else:
        warn(result.message, scipy.optimize.OptimizeWarning)
    print(f"The value is {result.fun} after {result.nit} iterations and {result.nfev} evaluations.")


def method(
    name: str | type[Optimizer], **options: Any
) -> Callable[..., scipy.optimize.OptimizeResult]:
    """One of our optimizers, for the ``method`` of SciPy's own ``minimize`` and what builds on it.

    Example:
        >>> import scipy.optimize
        >>> import torchqn.scipy
        >>> ours = torchqn.scipy.method("SSBroyden")
        >>> scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1.0], method=ours).success
        True

    Args:
        name: Any ``method`` that :func:`minimize` takes by name.
        **options: Its ``options``. Those that SciPy passes on take precedence.
    """
    arguments.read_method(name)
    return partial(_as_scipy_calls_it, name, options)


def _as_scipy_calls_it(
    name: str | type[Optimizer],
    own_options: Mapping[str, Any],
    fun: Callable[..., Any],
    x0: Any,
    /,
    **given: Any,
) -> scipy.optimize.OptimizeResult:
    options = {**own_options, **given}
    names = "args", "jac", "hess", "hessp", "bounds", "constraints", "tol", "callback"
    named = {own: options.pop(own) for own in names if own in options}
    return minimize(fun, x0, method=name, options=options, **named)
