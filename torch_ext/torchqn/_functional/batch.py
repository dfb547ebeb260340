"""Minimisation of many small, independent problems in one call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.extension import native
from .._core.fit_errors import LossKind
from .._core.optimizer import Optimizer, check_plain_addition, wants_to_stop, write_progress
from .._core.report import Status
from .error_bars import FitCovariance
from .inference_mode import outside_inference_mode
from .minimize import as_floating, as_tensor, find_method

_STATUSES = tuple(Status)


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """The outcome of :func:`minimize_batch`, with an entry for each problem in every field.

    It prints as the number of problems with each status.

    Attributes:
        x: The solutions, in the shape of ``x0``.
        fun: The losses there.
        jac: The gradients there.
        success: Whether each has converged.
        status: Why each stopped. A callback sees ``"max_iter"`` for those that are under way.
        nit: Iterations.
        nfev: Evaluations.
    """

    x: Tensor
    fun: Tensor
    jac: Tensor
    success: Tensor
    status: list[Status]
    nit: Tensor
    nfev: Tensor
    _fits: FitCovariance | None = None

    def covariance(self, absolute_sigma: bool = False, *, kind: LossKind | None = None) -> Tensor:
        """The covariance of each fit's variables, as ``[B, p, p]`` in float64.

        It has the meaning and the arguments of :meth:`LevenbergMarquardt.covariance`, whatever the
        method. Each row is judged alone, and gets NaN where a single fit would raise an error. A
        variable on its bound gets zeros, without a warning.

        Except for plain squares after LevenbergMarquardt, it calls ``fun`` once more for each fit.
        A robust loss must have the problems along the first dimension of its residuals.
        """
        return self._final().errors((absolute_sigma, kind, False)).matrices

    def standard_errors(
        self,
        absolute_sigma: bool = False,
        of: Callable[[Tensor], Tensor] | None = None,
        *,
        kind: LossKind | None = None,
        noise: bool = False,
    ) -> Tensor:
        """As :meth:`OptimizeResult.standard_errors`. ``of`` gets all rows, and gives as many."""
        return self._final().standard_errors(self.x, of, absolute_sigma, kind, noise)

    def covariance_failures(
        self, absolute_sigma: bool = False, *, kind: LossKind | None = None
    ) -> dict[int, str]:
        """The reason for each row to which :meth:`covariance` gives NaN."""
        find = self._final().find
        if not (isinstance(find, partial) and find.func is native.batch_errors):
            raise ValueError("the reasons need the function, which is not saved with a result")
        with outside_inference_mode():
            reasons: dict[int, str] = find((absolute_sigma, kind, False), needs_reasons=True)
        return reasons

    def _final(self) -> FitCovariance:
        if not isinstance(self._fits, FitCovariance):
            raise ValueError("error bars need the final result, and not one that a callback gets")
        return self._fits

    def __repr__(self) -> str:
        return native.batch_summary(bytes(map(_STATUSES.index, self.status)))


def _result_from(fields: tuple[Any, ...], errors: FitCovariance | None = None) -> BatchResult:
    x, fun, jac, success, codes, nit, nfev, _ = fields
    return BatchResult(x, fun, jac, success, [_STATUSES[code] for code in codes], nit, nfev, errors)


def _named_tensor(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    try:
        return as_tensor(values, device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers, got a "
            f"{type(values).__name__}: {error}"
        ) from error


def _as_box(bounds: Any, device: torch.device) -> Any:
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        return bounds
    if all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds):
        raise TypeError(
            f"bounds: {bounds} could be (lower, upper), or SciPy's (min, max) for each of two "
            "variables. Pass (lower, upper) as tensors"
        )
    return tuple(
        None if side is None else _named_tensor(side, "each of bounds", device) for side in bounds
    )


def _as_tuple(arguments: Any) -> tuple[Any, ...]:
    return tuple(arguments) if isinstance(arguments, tuple | list) else (arguments,)


def _name_of(method: str | type[Optimizer]) -> object:
    """A name that no class has is left for the options to refuse, with their own choices."""
    try:
        return find_method(method)._name
    except ValueError:
        return str(method)


def minimize_batch(
    fun: Callable[..., Tensor],
    x0: Any,
    batch_args: Sequence[Any] = (),
    *,
    args: Sequence[Any] = (),
    method: str | type[Optimizer] = "LBFGS",
    bounds: tuple[Any, Any] | None = None,
    history_size: int = 10,
    max_iter: int | None = None,
    max_eval: int | None = None,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    fixed_shapes: bool = False,
    callback: Callable[[BatchResult], Any] | None = None,
    progress: bool = False,
    max_bytes: int | None = None,
    differentiable: bool = False,
) -> BatchResult:
    """Minimises an independent problem for each row of ``x0``, which is left as it is.

    Each has its own steps, bounds, limits and status. One call of ``fun`` and one backward pass,
    which make a round, serve many problems at once (docs/how_to/batches.md).

    A row whose start is NaN, or whose bounds leave no room, ends as ``"non_finite"``. So does one
    that runs away, 400 evaluations after its loss has turned negative and ``x`` has grown 1e12
    times. A warning names the rows that failed.

    Example:
        >>> targets = torch.tensor([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
        >>> result = torchqn.minimize_batch(
        ...     lambda x, own: (x - own).square().sum(1), torch.zeros(3, 2), (targets,)
        ... )
        >>> result.success.tolist(), result.x[2].round().tolist()
        ([True, True, True], [5.0, 6.0])

    Args:
        fun: ``fun(x, *batch_args, *args)`` gets some of the rows, and returns a loss for each. A
            row's loss must depend on no other row. For LevenbergMarquardt it may return a row of
            residuals for each instead.
        x0: The starts, with shape ``[B, *shape]``, in float32 or float64.
        batch_args: Tensors with a row for each problem, which are cut to match ``x``.
        args: Further arguments, which are passed as they are.
        method: ``"LBFGS"``, for any smooth loss, or ``"LevenbergMarquardt"``, for sums of squares
            and likelihoods. The second is several times faster.
        bounds: ``(lower, upper)``. Each is ``None``, or broadcasts to ``x0``.
        history_size: The number of pairs that LBFGS keeps for each problem.
        max_iter: The most iterations. The default is 200 for each variable, and at least 1,000.
        max_eval: The most evaluations.
        tolerance_grad: As for the optimizers. In float32, one of your own can save over half of
            the evaluations of LBFGS.
        tolerance_change: As for the optimizers.
        fixed_shapes: Whether every call gets all the rows, finished ones too. It is for a compiled
            function, or one that closes over its data.
        callback: Gets the result so far, each time that there has been an evaluation for every
            unfinished problem. If it returns ``True`` or raises ``StopIteration``, all stop.
            LevenbergMarquardt works on up to 4,096 fits for each thread at a time, so some may
            not have begun by then. Their ``nfev`` is 0.
        progress: Whether to draw a bar of the finished problems on standard error.
        max_bytes: A batch that needs more memory is refused. The default is
            half of a GPU's memory, or 4 GiB on the CPU.
        differentiable: Whether ``x`` and ``fun`` of the result have a gradient by every tensor that
            ``fun`` or the bounds use (docs/how_to/differentiable.md).
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be callable or None, got {callback!r}")
    start = as_floating(_named_tensor(x0, "x0"))
    check_plain_addition(start)
    shared = _as_tuple(args)

    def losses_of(x: Tensor, rows: list[Tensor]) -> Tensor:
        try:
            losses = fun(x, *rows, *shared)
        except Exception as error:
            if len(x) < len(start) and hasattr(error, "add_note"):
                error.add_note(
                    f"fun got {len(x)} of the {len(start)} rows, as only those are running. If it "
                    "needs them all, pass its data in batch_args, or set fixed_shapes=True."
                )
            raise
        if not isinstance(losses, Tensor):
            raise TypeError(
                f"fun must return a tensor of losses, got a {type(losses).__name__}. "
                "Join several blocks of residuals with torch.cat(blocks, 1)"
            )
        return losses

    rows = [
        _named_tensor(own, f"batch_args[{i}]", start.device)
        for i, own in enumerate(_as_tuple(batch_args))
    ]
    settings = {
        "method": _name_of(method),
        "bounds": _as_box(bounds, start.device),
        "history_size": history_size,
        "max_iter": max_iter,
        "max_eval": max_eval,
        "tolerance_grad": tolerance_grad,
        "tolerance_change": tolerance_change,
        "fixed_shapes": fixed_shapes,
        "progress": progress,
        "max_bytes": max_bytes,
        "differentiable": differentiable,
    }
    fields = native.minimize_batch(
        losses_of,
        start,
        rows,
        settings,
        None if callback is None else lambda own: wants_to_stop(callback, _result_from(own)),
        write_progress,
    )
    x, losses, _, success, *_, squares = fields
    ends = x.detach(), losses.detach(), success
    find = partial(native.batch_errors, losses_of, rows, settings, squares, ends)
    return _result_from(fields, FitCovariance(find, settings["method"] == "LevenbergMarquardt"))
