"""Minimisation of a plain function of a tensor."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from types import SimpleNamespace
from typing import Any, ParamSpec

import torch
from torch import Tensor

from .._core.extension import native
from .._core.optimizer import HessianOptimizer, Optimizer, wants_to_stop
from .._core.report import Report, Status
from .._methods.gauss_newton import LevenbergMarquardt
from . import gradient_check, scipy_arguments
from .arrays import InverseHessian
from .inference_mode import outside_inference_mode
from .result import FitCovariance, OptimizeResult

_Arguments = ParamSpec("_Arguments")

_SCIPY_NAMES = {"lbfgsb": "lbfgs", "cg": "nonlinearcg"}

# The optimizers' own messages advise another step(), which a caller of a function does not have.
_MESSAGES = {
    Status.MAX_ITER: "Not converged within max_iter iterations. Raise it, or start again from x.",
    Status.MAX_EVAL: "Not converged within max_eval evaluations. Raise it, or start again from x.",
}


def as_tensor(values: Any, device: torch.device | str | None = None) -> Tensor:
    """A tensor stays where it is. Numbers that have no dtype are taken as float64.

    Without a ``device`` they go to torch's default, where the user's own tensors are, unless that
    is "meta" and could hold no values.
    """
    if isinstance(values, Tensor):
        return values
    if device is None and torch.get_default_device().type == "meta":
        device = "cpu"
    return torch.as_tensor(
        values.copy() if hasattr(values, "copy") else values,
        dtype=None if hasattr(values, "dtype") else torch.float64,
        device=device,
    )


def as_floating(start: Tensor) -> Tensor:
    return start if start.is_floating_point() or start.is_complex() else start.double()


def _key(name: str) -> str:
    key = name.lower().replace("-", "").replace("_", "")
    return _SCIPY_NAMES.get(key, key)


def find_method(method: str | type[Optimizer]) -> type[Optimizer]:
    kinds: list[type[Optimizer]] = [
        *Optimizer.__subclasses__(),
        *HessianOptimizer.__subclasses__(),
        LevenbergMarquardt,
    ]
    classes = {
        _key(kind._name): kind
        for kind in kinds
        if "_name" in vars(kind) and "max_iter" in native.default_options(kind._name)
    }
    if isinstance(method, str) and _key(method) in classes:
        return classes[_key(method)]
    if isinstance(method, type) and issubclass(method, tuple(classes.values())):
        return method
    names = ", ".join(sorted(kind._name for kind in classes.values()))
    raise ValueError(f"method must be one of {names}, or such a class; got {method!r}")


def _in_scipys_order_too(
    function: Callable[_Arguments, OptimizeResult],
) -> Callable[_Arguments, OptimizeResult]:
    """SciPy's third parameter is ``args``, where ours is ``method``."""
    names = (
        "args",
        "method",
        "jac",
        "hess",
        "hessp",
        "bounds",
        "constraints",
        "tol",
        "callback",
        "options",
    )

    @wraps(function)
    def reordered(*values: Any, **named: Any) -> OptimizeResult:
        call: Callable[..., OptimizeResult] = function
        is_ours = len(values) == 3 and isinstance(values[2], str | type | None)
        if len(values) < 3 or (is_ours and "method" not in named):
            return call(*values, **named)
        return call(*values[:2], **dict(zip(names, values[2:], strict=False)), **named)

    return reordered


class _Intermediate(SimpleNamespace):
    """What SciPy gives a callback whose parameter is named ``intermediate_result``."""

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


def _with_points(
    callback: Callable[..., Any], point: Callable[[], Any]
) -> Callable[[Report], None]:
    """A callback of SciPy's, which stops the run only by raising StopIteration."""
    wants_result = scipy_arguments.asks_for_points(callback, ("intermediate_result",))

    def call(report: Report) -> None:
        if wants_result:
            callback(intermediate_result=_Intermediate(x=point(), fun=report.loss))
        else:
            callback(point())

    return call


def _message(report: Report, optimizer: Optimizer) -> str:
    if report.status is Status.STOPPED and "step()" in report.message:
        return "Stopped by the callback, or by a function that returned None."
    if optimizer.defaults["lr"] == 0 and report.status is Status.MAX_ITER:
        return "No iteration was made, because lr or maxiter is 0."
    return _MESSAGES.get(report.status, report.message)


def _has_used_differences(optimizer: Optimizer) -> bool:
    """A fit that does takes its gradient from its values, so the two cannot disagree."""
    try:
        return (
            isinstance(optimizer, LevenbergMarquardt)
            and "differences" in optimizer.jacobian_methods()
        )
    except RuntimeError:  # It has ended before its first Jacobian.
        return False


def _checked(
    result: OptimizeResult, optimizer: Optimizer, closure: Callable[[], Any], start: Tensor
) -> OptimizeResult:
    """Takes back a success if the function's values contradict its gradient."""
    (group,) = optimizer.param_groups
    (x,) = group["params"]
    calls = result.nfev
    has_room = calls + gradient_check.MOST_EVALUATIONS <= (group["max_eval"] or math.inf)
    if not (result.success and has_room and optimizer._process_group is None):
        return result
    if _has_used_differences(optimizer):
        return result

    @torch.enable_grad()
    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        nonlocal calls
        calls += 1
        x.data.copy_(point)
        x.grad = None
        value = closure()
        if isinstance(value, Tensor | tuple | list) and x.grad is None:
            value = _as_loss(value)
            if value.requires_grad:
                (x.grad,) = torch.autograd.grad(value, x, materialize_grads=True)
        if value is None or x.grad is None:
            return math.nan, point
        return value.item() if isinstance(value, Tensor) else float(
            value
        ), x.grad.to_dense().clone()

    solution = result.x.clone()
    try:
        clip = scipy_arguments.clipping(group.get("bounds"), solution)
        is_wrong = gradient_check.disagrees(evaluate, solution, start, clip)
    finally:
        # Through `data`, so that autograd still accepts a graph that the covariance needs.
        x.data.copy_(solution)
    result = replace(result, nfev=calls, njev=calls)
    if not is_wrong:
        return result
    warnings.warn(f"torchqn.minimize: {gradient_check.MESSAGE}", stacklevel=5)
    failure = Status.LINE_SEARCH_FAILED
    return replace(result, success=False, status=failure, message=gradient_check.MESSAGE)


def _as_loss(value: Tensor | Sequence[Tensor]) -> Tensor:
    """The loss itself, or the sum of the squares of residuals."""
    if not isinstance(value, Tensor):
        return torch.stack([own.abs().square().sum() for own in value]).sum()
    return value if value.numel() == 1 and not value.is_complex() else _as_loss([value])


def _solve(
    optimizer: Optimizer, x: Tensor, closure: Callable[[], Any], ftol: float | None
) -> OptimizeResult:
    change = scipy_arguments.RelativeChange(ftol or 0, optimizer.state[x])
    if ftol:
        own = optimizer.callback
        optimizer.callback = lambda report: (
            (own is not None and wants_to_stop(own, report)) or change(report)
        )
    optimizer.step(closure)
    optimizer.callback = None
    report = optimizer.report
    if change.is_met and not report.converged:
        message = "Converged: the loss changes by less than ftol. Lower it to go further."
        report = replace(report, status=Status.CHANGE_TOLERANCE, converged=True, message=message)
    return OptimizeResult(
        x=x.detach(),
        fun=report.loss,
        jac=optimizer._binding.gradients()[0],
        success=report.converged,
        status=report.status,
        message=_message(report, optimizer),
        nit=report.iterations,
        nfev=report.evaluations,
        njev=report.evaluations,
        nhev=report.hvps,
        hess_inv=optimizer.inverse_hessian_product
        if isinstance(optimizer, HessianOptimizer)
        else None,
        covariance=FitCovariance(optimizer) if isinstance(optimizer, LevenbergMarquardt) else None,
    )


def _for_numpy(result: OptimizeResult) -> OptimizeResult:
    arrays: dict[str, Any] = {"x": result.x.numpy(), "jac": result.jac.numpy()}
    inverse = result.hess_inv and InverseHessian(result.hess_inv, result.x)
    return replace(result, **arrays, hess_inv=inverse)


@_in_scipys_order_too
@outside_inference_mode()
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: str | type[Optimizer] | None = "LBFGS",
    *,
    args: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """Minimises ``fun(x, *args)`` from ``x0``, which is left as it is.

    For a function written with NumPy, use :func:`torchqn.scipy.minimize`. After a success, two more
    evaluations check that the function's values agree with its gradient.

    Example:
        >>> result = torchqn.minimize(lambda x: (x - 2).square().sum(), [0.0, 0.0], "BFGS")
        >>> result.success, result.x.round().tolist()
        (True, [2.0, 2.0])

    Args:
        fun: Returns a tensor with one element, which autograd differentiates unless there is
            a ``jac``. For ``LevenbergMarquardt`` it may return the residuals.
        x0: A tensor or an array of any shape, or numbers, which are taken as float64.
        method: An optimizer class or its name, in any case, with or without hyphens. ``None`` is
            ``LBFGS``.
        args: Further arguments for ``fun`` and ``jac``.
        jac: A function that returns the gradient, or ``True`` if ``fun`` returns
            ``(value, gradient)``. They get NumPy arrays unless ``x0`` is a tensor.
        tol: The default of ``gtol``, and for ``LBFGS`` of ``ftol`` too.
        options: The optimizer's options, under our names or SciPy's. ``max_iter`` defaults to 200
            for each variable, and at least 1,000. ``bounds`` is ``(lower, upper)``, a pair
            ``(min, max)`` for each variable, or a ``scipy.optimize.Bounds``.
        **more_options: The same, as keywords.
    """
    kind = find_method("LBFGS" if method is None else method)
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise ValueError(
            f"jac must be a function, True or None, got {jac!r}. There are no finite differences "
            "here: use torchqn.scipy.minimize, pass the gradient, or write fun with torch"
        )
    is_numpy = bool(jac) and not isinstance(x0, Tensor)
    start = as_floating(as_tensor(x0, "cpu" if is_numpy else None))
    x = (torch.atleast_1d(start) if is_numpy else start).detach().clone().requires_grad_()

    def point() -> Any:
        return (
            x.detach().numpy().copy() if is_numpy else x.detach().clone().requires_grad_(bool(jac))
        )

    settings = {**(options or {}), **more_options}
    is_for_scipy = (
        bool(jac)
        or tol is not None
        or method is None
        or not settings.keys().isdisjoint(scipy_arguments.OPTIONS)
    )
    ftol, shows_result = scipy_arguments.take_options(settings)
    settings.setdefault("max_iter", max(1000, 200 * x.numel()))
    if tol is not None:
        settings.setdefault("tolerance_grad", tol)
        ftol = tol if ftol is None and kind._name == "LBFGS" else ftol
    if (bounds := settings.pop("bounds", None)) is not None:
        settings["bounds"] = scipy_arguments.as_box(bounds, x.shape)
        is_for_scipy = is_for_scipy or settings["bounds"] is not bounds
    callback = settings.get("callback")
    if (
        callable(callback)
        and is_for_scipy
        and (is_numpy or scipy_arguments.asks_for_points(callback, ("xk", "intermediate_result")))
    ):
        settings["callback"] = _with_points(callback, point)

    args = scipy_arguments.as_arguments(fun, args, may_unpack=not is_for_scipy)
    if jac:
        settings.setdefault("hvp", "finite_difference")
        closure = scipy_arguments.with_given_gradient(fun, jac, x, point, args)
    else:
        closure = scipy_arguments.with_autograd(fun, x, args)
    make: Callable[..., Optimizer] = kind
    optimizer, start = make([x], **settings), x.detach().clone()
    result = _checked(_solve(optimizer, x, closure, ftol), optimizer, closure, start)
    if shows_result:
        counts = f"{result.nit} iterations and {result.nfev} evaluations"
        print(f"{result.message}\nThe value is {result.fun} after {counts}.")
    return _for_numpy(result) if is_numpy else result
