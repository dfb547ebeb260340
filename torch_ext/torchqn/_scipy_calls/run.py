"""Runs one of our optimizers on a NumPy function, under SciPy's rules for stopping."""

import enum
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from .._core.optimizer import HessianOptimizer, Optimizer
from .._core.report import Report, Status
from .._functional import gradient_check
from .arguments import Settings, read_first_matrix
from .arrays import InverseHessian, from_numpy
from .differences import Differences
from .function import Array, Function


class Ending(enum.Enum):
    """With SciPy's status, and our message."""

    GRADIENT = 0, "Converged: the gradient is within gtol."
    VALUE = 0, "Converged: the last iteration lowered the function by less than ftol."
    STEP = 0, "Converged: the last step was shorter than xrtol allows for."
    NOTHING_TO_GAIN = 0, "Converged: nothing is left to gain at the precision of the function."
    DIFFERENCES = 0, "Converged: the gradient is within the error of its finite differences."
    ITERATIONS = 1, "Not converged within maxiter iterations. Raise it, or start again from x."
    EVALUATIONS = 1, "Not converged within maxfun evaluations. Raise it, or start again from x."
    NO_PROGRESS = (
        2,
        "No step lowers the function, because of precision loss, a kink or a wrong jac. Check jac "
        "with scipy.optimize.check_grad, and scale the variables to similar sizes.",
    )
    NOISY = (
        2,
        "The function is too noisy or too badly scaled for finite differences, so this may not be "
        "a minimum. Pass jac, or choose their step with eps.",
    )
    WRONG_GRADIENT = 2, gradient_check.MESSAGE
    NOT_FINITE = (
        3,
        "The function or its gradient is NaN or infinite, at x or at every point tried near it.",
    )
    UNBOUNDED = (
        2,
        "The function falls until the floating-point numbers end, so it seems to have no minimum. "
        "Check its sign, or add bounds.",
    )
    CALLBACK = 99, "`callback` raised `StopIteration`."

    def __init__(self, status: int, message: str) -> None:
        self.status = status
        self.message = message


_ENDINGS = {
    Status.GRADIENT_TOLERANCE: Ending.GRADIENT,
    Status.CHANGE_TOLERANCE: Ending.NOTHING_TO_GAIN,
    Status.NON_FINITE: Ending.NOT_FINITE,
}

# A search of more trials suggests that forward differences point the wrong way. A run on those can
# creep for thousands of iterations, so it changes to central ones.
_LONG_SEARCH = 10
# Differences are of use if their error, over a variable's size, is below this share of the value.
_USEFUL_ERROR = 1e-3
# The share of the largest number beyond which a value is about to overflow.
_END_OF_RANGE = 1e-8


def _meets_ftol(ftol: float, before: float, after: float) -> bool:
    """Whether an iteration has changed the loss by less than this share of it, or of 1."""
    return ftol > 0 and abs(before - after) <= ftol * max(abs(before), abs(after), 1)


class Run:
    def __init__(
        self,
        settings: Settings,
        function: Function,
        differences: Differences | None,
        start: Array,
        bounds: tuple[Array, Array],
        callback: Callable[[Array, float], object] | None,
    ) -> None:
        self._settings = settings
        self._function = function
        self._differences = differences
        self._lower, self._upper = bounds
        self._callback = callback
        self._start = np.clip(start, *bounds)
        self._maxiter = 200 * start.size if settings.maxiter is None else settings.maxiter
        self._parameter = from_numpy(self._start).requires_grad_()
        self._optimizer = self._make_optimizer()
        self._last_evaluation: tuple[Array, float, Array] | None = None
        self._ending: Ending | None = None
        self._iterations = 0
        self._last_njev = 0
        self._points = [self._start.copy()]
        self._x = self._start.copy()
        self._value, self._gradient = self._evaluate(self._x)

    def _make_optimizer(self) -> Optimizer:
        settings = self._settings
        # With a gtol, the test is made here, in SciPy's norm.
        options = {**settings.own, "max_iter": 2**62}
        options["tolerance_grad"] = None if settings.gtol is None else 0
        if np.isfinite([self._lower, self._upper]).any():
            options["bounds"] = from_numpy(self._lower), from_numpy(self._upper)
        make: Callable[..., Optimizer] = settings.kind
        optimizer = make([self._parameter], callback=self._after_iteration, **options)
        if settings.hess_inv0 is not None:
            matrix = torch.from_numpy(read_first_matrix(settings.hess_inv0, self._start.size))
            saved = optimizer.state_dict()
            saved["state"][0].update(has_matrix=True, matrix=matrix, matrix_slots=len(matrix))
            optimizer.load_state_dict(saved)
        optimizer._binding.silence_status_warnings()
        return optimizer

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        if self._last_evaluation is None or not np.array_equal(x, self._last_evaluation[0]):
            self._function.njev += 1
            if self._differences is None:
                value, gradient = self._function.with_given_gradient(x)
            elif math.isfinite(value := self._function.value(x)):
                gradient = self._differences.gradient(x, value)
            else:
                gradient = np.full_like(x, np.nan)
            self._last_evaluation = x.copy(), value, gradient
        return self._last_evaluation[1:]

    def _closure(self) -> float:
        value, gradient = self._evaluate(self._parameter.detach().numpy())
        self._parameter.grad = from_numpy(gradient)
        return value

    def _projected_gradient(self) -> Array:
        x = self._x.astype(float)
        return np.clip(self._gradient, x - self._upper, x - self._lower)

    def _ending_at_point(self) -> Ending | None:
        settings = self._settings
        if not (math.isfinite(self._value) and np.isfinite(self._gradient).all()):
            return Ending.NOT_FINITE
        gradient = self._projected_gradient()
        if not gradient.size or np.linalg.norm(gradient, settings.norm) <= (settings.gtol or 0):
            return Ending.GRADIENT
        if self._iterations >= self._maxiter:
            return Ending.ITERATIONS
        return Ending.EVALUATIONS if self._function.nfev > settings.maxfun else None

    def _take_point(self, report: Report) -> None:
        self._x, self._value = self._parameter.detach().numpy().copy(), report.loss
        self._gradient = self._optimizer._binding.gradients()[0].numpy().copy()

    def _after_iteration(self, report: Report) -> bool:
        settings, last_x, last_value = self._settings, self._x, self._value
        self._take_point(report)
        self._iterations += 1
        if settings.return_all:
            self._points.append(self._x.copy())
        self._ending = self._ending_at_point()
        step = np.linalg.norm(self._x - last_x)
        if step > 0 and self._ending is not Ending.GRADIENT:
            if _meets_ftol(settings.ftol, last_value, self._value):
                self._ending = Ending.VALUE
            elif step <= settings.xrtol * (settings.xrtol + np.linalg.norm(self._x)):
                self._ending = Ending.STEP
        trials, self._last_njev = self._function.njev - self._last_njev, self._function.njev
        is_forward = self._differences is not None and self._differences.has_central_ahead
        if is_forward and trials > _LONG_SEARCH:
            self._ending = self._ending or Ending.NO_PROGRESS
        try:
            if self._callback is not None:
                self._callback(self._x.copy(), self._value)
        except StopIteration:
            self._ending = Ending.CALLBACK
        return self._ending is not None

    def _iterate(self) -> Ending:
        self._ending = self._ending_at_point()
        if self._ending is not None:
            return self._ending
        self._optimizer.step(self._closure)
        report = self._optimizer.report
        self._take_point(report)
        return self._ending or _ENDINGS.get(report.status, Ending.NO_PROGRESS)

    def _with_error_of_differences(self, ending: Ending, differences: Differences) -> Ending | None:
        """The verdict once that error is allowed for. None if they are too poor for one."""
        errors = differences.error(self._x, self._value, self._gradient)
        sizes, gtol = abs(self._projected_gradient()), self._settings.gtol or 0
        # A variable that is firmly held by a bound needs no accurate slope.
        errors = np.where((sizes == 0) & (abs(self._gradient) > 2 * errors), 0, errors)
        # Our own finding rests on every entry, where SciPy's tests need only the largest.
        is_by_scipys_test = ending.status == 0 and ending is not Ending.NOTHING_TO_GAIN
        if is_by_scipys_test and np.all(errors <= max(gtol, sizes.max(initial=0) / 4)):
            return ending
        useful = _USEFUL_ERROR * max(1, abs(self._value)) / np.maximum(1, abs(self._x))
        if differences.has_central_ahead or np.any(errors > useful):
            return None
        if ending is Ending.NOTHING_TO_GAIN and np.any(sizes > useful):
            ending = Ending.NO_PROGRESS
        is_within_error = np.all(sizes <= gtol + 2 * errors)
        return Ending.DIFFERENCES if ending.status != 0 and is_within_error else ending

    def _has_wrong_gradient(self) -> bool:
        def evaluate(point: torch.Tensor) -> tuple[float, torch.Tensor]:
            with np.errstate(all="ignore"):
                value, gradient = self._evaluate(point.numpy())
            return value, torch.from_numpy(gradient)

        x, start, lower, upper = map(from_numpy, (self._x, self._start, self._lower, self._upper))
        is_free = bool(np.any(self._lower < self._upper))
        return is_free and gradient_check.disagrees(
            evaluate, x, start, lambda own: own.clamp(lower, upper)
        )

    def _has_run_away(self) -> bool:
        """Near the largest number no step can grow, and SciPy's tests take that for the end."""
        size = max(abs(self._value), float(abs(self._x).max(initial=0)))
        is_falling = self._value < 0 and bool(self._projected_gradient().any())
        return is_falling and size > _END_OF_RANGE * float(np.finfo(self._x.dtype).max)

    def solve(self) -> Ending:
        differences = self._differences
        while True:
            ending = self._iterate()
            if ending.status in (0, 2) and self._has_run_away():
                return Ending.UNBOUNDED
            if differences is None:
                is_wrong = ending.status == 0 and self._has_wrong_gradient()
                return Ending.WRONG_GRADIENT if is_wrong else ending
            if differences.is_exact or ending.status not in (0, 2):
                return ending
            if verdict := self._with_error_of_differences(ending, differences):
                return verdict
            if not differences.refine():
                return Ending.NOISY
            self._last_evaluation = None
            self._value, self._gradient = self._evaluate(self._x)

    def _inverse_hessian(self, optimizer: HessianOptimizer) -> Any:
        if self._settings.is_l_bfgs_b:
            state = optimizer.state_dict()["state"][0]
            pairs = (state[name][: state["pairs"]].double().numpy() for name in ("s", "y"))
            return LbfgsInvHessProduct(*pairs)
        optimizer.callback = None
        operator = InverseHessian(optimizer.inverse_hessian_product, self._parameter)
        is_dense = optimizer.defaults.get("history_size") is None
        return operator.todense() if is_dense else operator

    def result(self, ending: Ending) -> OptimizeResult:
        is_l_bfgs_b = self._settings.is_l_bfgs_b
        x, jac = (
            own.astype(float if is_l_bfgs_b else own.dtype) for own in (self._x, self._gradient)
        )
        if self._differences is not None and not self._differences.is_exact:
            jac[self._lower == self._upper] = np.nan
        result = OptimizeResult(
            x=x,
            fun=np.float64(self._value),
            jac=jac,
            success=ending.status == 0,
            # L-BFGS-B has no status of its own for NaN.
            status=2 if is_l_bfgs_b and ending is Ending.NOT_FINITE else ending.status,
            message=ending.message,
            nit=self._iterations,
            nfev=self._function.nfev,
            njev=self._function.njev,
        )
        if isinstance(self._optimizer, HessianOptimizer):
            result.hess_inv = self._inverse_hessian(self._optimizer)
        if self._settings.return_all:
            result.allvecs = self._points
        return result
