"""Minimisation of a plain function of a tensor."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._core.extension import native
from .._core.optimizer import HessianOptimizer, Optimizer
from .._core.report import Report, Status
from .._methods.gauss_newton import LevenbergMarquardt
from . import gradient_check, refusals
from .error_bars import FitCovariance
from .inference_mode import outside_inference_mode
from .result import OptimizeResult

# From a point to what the user's function returns there. It may set the point's `.grad`.
_Objective = Callable[[Tensor], Any]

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
    tensor = torch.as_tensor(
        values.copy() if hasattr(values, "copy") else values,
        dtype=None if hasattr(values, "dtype") else torch.float64,
        device=device,
    )
    return as_tensor(values, "cpu") if device is None and tensor.is_meta else tensor


def as_floating(start: Tensor) -> Tensor:
    return start if start.is_floating_point() or start.is_complex() else start.double()


def method_key(name: str) -> str:
    return name.lower().replace("-", "").replace("_", "")


@cache
def _classes() -> dict[str, type[Optimizer]]:
    """Those that iterate on a fixed loss, by the keys of their names."""
    kinds: list[type[Optimizer]] = [
        *Optimizer.__subclasses__(),
        *HessianOptimizer.__subclasses__(),
        LevenbergMarquardt,
    ]
    return {
        method_key(kind._name): kind
        for kind in kinds
        if "_name" in vars(kind) and "max_iter" in native.default_options(kind._name)
    }


def find_method(method: str | type[Optimizer]) -> type[Optimizer]:
    classes = _classes()
    if isinstance(method, str) and method_key(method) in classes:
        return classes[method_key(method)]
    if isinstance(method, type) and issubclass(method, tuple(classes.values())):
        return method
    names = ", ".join(sorted(kind._name for kind in classes.values()))
    raise ValueError(f"method must be one of {names}, or such a class; got {method!r}")


def _with_autograd(fun: Callable[..., Any], args: tuple[Any, ...], x: Tensor) -> Any:
    value = refusals.call(fun, x, args)
    # An infinity needs no gradient, and may mark a point outside the function's domain.
    if isinstance(value, Real) and math.isfinite(value) and x.grad is None:
        raise refusals.refusal("fun returned a plain number, which has no gradient. Use torch")
    return value


def _with_jac(
    fun: Callable[..., Any], jac: Callable[..., Any] | bool, args: tuple[Any, ...], x: Tensor
) -> Tensor:
    """Each function gets a copy of the point, which it may keep or differentiate."""
    result = refusals.call(fun, x.detach().clone().requires_grad_(), args)
    if callable(jac):
        result = result, refusals.call(jac, x.detach().clone().requires_grad_(), args)
    elif not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"with jac=True, fun must return (value, gradient), got {result!r}")
    value, gradient = (as_tensor(own, "cpu").detach() for own in result)
    if gradient.numel() != x.numel():
        raise ValueError(f"jac returned {gradient.numel()} values, but x0 has {x.numel()}")
    x.grad = gradient.to(x).reshape(x.shape)
    return value


def _message(report: Report, optimizer: Optimizer) -> str:
    if report.status is Status.STOPPED and "step()" in report.message:
        return "Stopped by the callback, or by a function that returned None."
    if optimizer.defaults["lr"] == 0 and report.status is Status.MAX_ITER:
        return "No iteration was made, because lr is 0."
    return _MESSAGES.get(report.status, report.message)


def _has_used_differences(optimizer: Optimizer) -> bool:
    """A fit that does takes its gradient from its values, so the two cannot disagree."""
    if not isinstance(optimizer, LevenbergMarquardt):
        return False
    try:
        return "differences" in optimizer.jacobian_methods()
    except RuntimeError:  # It has ended before its first Jacobian.
        return False


def _clipping(bounds: Any, x: Tensor) -> Callable[[Tensor], Tensor]:
    """The projection into ``(lower, upper)`` of points near x."""
    sides = (side[0] if isinstance(side, tuple | list) else side for side in bounds)
    lower, upper = (
        torch.as_tensor(none if side is None else side, dtype=torch.float64, device="cpu")
        for side, none in zip(sides, (-math.inf, math.inf), strict=True)
    )
    # A bound may have no exact value in x's dtype, so an entry that would pass it stays at x.
    return lambda point: point.where(
        ((lower <= point.cpu().double()) & (point.cpu().double() <= upper)).to(x.device), x
    )


def _check_gradient(optimizer: Optimizer, objective: _Objective, start: Tensor) -> tuple[bool, int]:
    """Whether the function's values contradict its gradient, and the calls that it took to tell."""
    (group,) = optimizer.param_groups
    solution, calls = group["params"][0].detach(), 0

    def evaluate(point: Tensor, needs_gradient: bool = True) -> tuple[float, Tensor]:
        nonlocal calls
        calls += 1
        x = point.detach().requires_grad_()
        value, gradient = objective(x), x.grad
        if isinstance(value, Tensor | tuple | list) and gradient is None:
            value = _as_loss(value)
            if value.requires_grad and needs_gradient:
                (gradient,) = torch.autograd.grad(value, x, materialize_grads=True)
        if value is None or (gradient is None and needs_gradient):
            return math.nan, point
        # A copy, since a jac may write each gradient into the same memory.
        gradient = point if gradient is None else gradient.to_dense().clone()
        return value.item() if isinstance(value, Tensor) else float(value), gradient

    clip = _clipping(group["bounds"], solution) if group.get("bounds") else None
    # With these, the function's own slope need not be zero at the solution.
    may_slope = clip is not None or bool(group.get("weight_decay"))
    with torch.enable_grad():
        if not may_slope and gradient_check.is_lowest(
            lambda point: evaluate(point, needs_gradient=False)[0],
            optimizer.report.loss,
            solution,
            start,
        ):
            return False, calls
        return gradient_check.disagrees(evaluate, solution, start, clip), calls


def _as_loss(value: Tensor | Sequence[Tensor]) -> Tensor:
    """The loss itself, or the sum of the squares of residuals."""
    if not isinstance(value, Tensor):
        return reduce(torch.add, map(_sum_of_squares, value))
    return value if value.numel() == 1 and not value.is_complex() else _sum_of_squares(value)


def _sum_of_squares(residuals: Tensor) -> Tensor:
    flat = residuals.flatten()
    return torch.vdot(flat, flat).real


def _value_at(optimizer: Optimizer, objective: _Objective, point: Tensor) -> Tensor:
    if optimizer._process_group is not None:
        raise ValueError(
            "on several ranks there is no gradient through the solution, and error bars need "
            "method='LevenbergMarquardt'"
        )
    value = objective(point)
    return _as_loss(value) if isinstance(value, tuple | list) else as_tensor(value)


def _ending(
    optimizer: Optimizer, objective: _Objective, x: Tensor, value: float, status: Status
) -> tuple[_Objective, Tensor, float, int, dict[str, Any]]:
    """What C++ needs to take up the function again at its solution."""
    function = partial(_value_at, optimizer, objective)
    return function, x.detach(), value, list(Status).index(status), optimizer.param_groups[0]


def _error_bars(
    optimizer: Optimizer, objective: _Objective, x: Tensor, report: Report
) -> FitCovariance:
    if isinstance(optimizer, LevenbergMarquardt):
        return FitCovariance(optimizer._errors, is_fit=True)
    ending = _ending(optimizer, objective, x, report.loss, report.status)
    return FitCovariance(partial(native.result_errors, *ending), is_fit=False)


def _solve(optimizer: Optimizer, x: Tensor, objective: _Objective) -> OptimizeResult:
    """Takes back a success if the function's values contradict its gradient."""
    start = x.detach().clone()
    optimizer.step(partial(objective, x))
    optimizer.callback = None
    report, calls = optimizer.report, 0
    room = (optimizer.param_groups[0]["max_eval"] or math.inf) - report.evaluations
    may_check = room >= gradient_check.MOST_EVALUATIONS and optimizer._process_group is None
    if report.converged and may_check and not _has_used_differences(optimizer):
        is_wrong, calls = _check_gradient(optimizer, objective, start)
        if is_wrong:
            status, message = Status.LINE_SEARCH_FAILED, gradient_check.MESSAGE
            report = replace(report, status=status, converged=False, message=message)
            warnings.warn(f"torchqn.minimize: {message}", stacklevel=5)
    return OptimizeResult(
        x=x.detach(),
        fun=report.loss,
        jac=optimizer._binding.gradients()[0],
        success=report.converged,
        status=report.status,
        message=_message(report, optimizer),
        nit=report.iterations,
        nfev=report.evaluations + calls,
        njev=report.evaluations + calls,
        nhev=report.hvps,
        hess_inv=optimizer.inverse_hessian_product
        if isinstance(optimizer, HessianOptimizer)
        else None,
        covariance=_error_bars(optimizer, objective, x.detach(), report),
    )


@refusals.refusing_scipys_order
@outside_inference_mode()
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: str | type[Optimizer] | None = "LBFGS",
    *,
    args: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    options: Mapping[str, Any] | None = None,
    differentiable: bool = False,
    **more_options: Any,
) -> OptimizeResult:
    """Minimises ``fun(x, *args)`` from ``x0``, which is left as it is.

    After a success, two more evaluations check that the function's values agree with its gradient.
    A NumPy function, or any other call in SciPy's style, is refused: :func:`torchqn.scipy.minimize`
    takes those.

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
        args: A tuple of further arguments for ``fun`` and ``jac``.
        jac: A function that returns the gradient, or ``True`` if ``fun`` returns
            ``(value, gradient)``. ``x0`` must then be a tensor.
        options: The optimizer's options. ``max_iter`` defaults to 200 for each variable, and at
            least 1,000. ``bounds`` is ``(lower, upper)``. A ``callback`` gets a :class:`Report`.
        differentiable: Whether the result's ``x`` has a gradient by every tensor that ``fun`` or
            the bounds use (docs/how_to/differentiable.md).
        **more_options: Further options, as keywords.
    """
    try:
        kind: Callable[..., Optimizer] = find_method("LBFGS" if method is None else method)
    except ValueError as error:
        raise ValueError(f"{error}. {refusals.ADVICE}") from None
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise refusals.refusal(f"jac must be a function, True or None, got {jac!r}")
    if jac and not isinstance(x0, Tensor):
        raise refusals.refusal("with jac, x0 must be a tensor, to show that fun takes no arrays")
    x = as_floating(as_tensor(x0)).detach().clone().requires_grad_()
    settings = {"max_iter": max(1000, 200 * x.numel()), **(options or {}), **more_options}
    refusals.check_options(settings, x)
    args = refusals.as_arguments(args)
    if jac:
        settings.setdefault("hvp", "finite_difference")
    objective = partial(_with_jac, fun, jac, args) if jac else partial(_with_autograd, fun, args)
    if differentiable and (jac or settings.get("tune_weight_decay")):
        raise ValueError(
            "differentiable=True needs autograd's second derivatives at a minimum, so it cannot go "
            "with jac or tune_weight_decay"
        )
    if differentiable and getattr(settings.get("weight_decay"), "requires_grad", False):
        raise ValueError("weight_decay gets no gradient. Write that penalty as a term of fun")
    optimizer = kind([x], **settings)
    result = _solve(optimizer, x, objective)
    if not differentiable:
        return result
    ending = _ending(optimizer, objective, x, result.fun, result.status)
    return replace(result, x=native.differentiable_solution(*ending))
