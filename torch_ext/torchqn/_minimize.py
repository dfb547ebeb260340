"""Minimisation of a plain function of a tensor, in the manner of ``scipy.optimize.minimize``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._extension import native
from ._optimizer import HessianOptimizer, Optimizer
from ._report import Status

_SCIPY_NAMES = {"lbfgsb": "lbfgs", "cg": "nonlinearcg"}


@dataclass(frozen=True)
class OptimizeResult:
    """The outcome of :func:`minimize`, under SciPy's names.

    Attributes:
        x: The solution, in the shape of ``x0``.
        fun: The function's value there.
        jac: The gradient there, with any weight decay.
        success: Whether the run converged.
        status: Why it stopped.
        message: The reason in words, and what to do next.
        nit: Iterations.
        nfev: Calls of the function.
        njev: Gradients, one for each call.
        nhev: Hessian-vector products.
        hess_inv: Multiplies a tensor by the method's inverse Hessian, if it keeps one.
    """

    x: Tensor
    fun: float
    jac: Tensor
    success: bool
    status: Status
    message: str
    nit: int
    nfev: int
    njev: int
    nhev: int
    hess_inv: Callable[[Tensor], Tensor] | None


def _key(name: str) -> str:
    key = name.lower().replace("-", "").replace("_", "")
    return _SCIPY_NAMES.get(key, key)


def _find_method(method: str | type[Optimizer]) -> type[Optimizer]:
    classes = {
        _key(kind._name): kind
        for kind in (*Optimizer.__subclasses__(), *HessianOptimizer.__subclasses__())
        if "_name" in vars(kind) and "max_iter" in native.default_options(kind._name)
    }
    if isinstance(method, str) and _key(method) in classes:
        return classes[_key(method)]
    if isinstance(method, type) and issubclass(method, tuple(classes.values())):
        return method
    names = ", ".join(sorted(kind._name for kind in classes.values()))
    raise ValueError(f"method must be one of {names}, or such a class; got {method!r}")


def minimize(
    fun: Callable[..., Tensor],
    x0: Tensor | Sequence[float] | float,
    method: str | type[Optimizer] = "LBFGS",
    *,
    args: tuple[Any, ...] = (),
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """Minimises ``fun(x, *args)`` from ``x0``, which is left as it is.

    Example:
        >>> result = torchqn.minimize(lambda x: (x - 2).square().sum(), [0.0, 0.0], "BFGS")
        >>> result.success, result.x.round().tolist()
        (True, [2.0, 2.0])

    Args:
        fun: Returns a tensor with one element, which autograd differentiates.
        x0: A tensor of any shape, or numbers, which are taken as float64.
        method: An optimizer class or its name, in any case, with or without hyphens.
        args: Further arguments for ``fun``.
        options: The optimizer's options. ``max_iter`` defaults to 200 for each variable, and at
            least 1,000.
        **more_options: The same, as keywords.
    """
    start = torch.as_tensor(x0, dtype=None if hasattr(x0, "dtype") else torch.float64)
    if not (start.is_floating_point() or start.is_complex()):
        start = start.double()
    x = start.detach().clone().requires_grad_()
    settings = {"max_iter": max(1000, 200 * x.numel()), **(options or {}), **more_options}
    make: Callable[..., Optimizer] = _find_method(method)
    optimizer = make([x], **settings)
    optimizer.step(lambda: fun(x, *args))
    report = optimizer.report
    return OptimizeResult(
        x=x.detach(),
        fun=report.loss,
        jac=optimizer._binding.gradients()[0],
        success=report.converged,
        status=report.status,
        message=report.message,
        nit=report.iterations,
        nfev=report.evaluations,
        njev=report.evaluations,
        nhev=report.hvps,
        hess_inv=optimizer.inverse_hessian_product
        if isinstance(optimizer, HessianOptimizer)
        else None,
    )
