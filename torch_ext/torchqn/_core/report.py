"""What an optimizer says about its last step and its model."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple


class Status(str, Enum):
    """Why a ``step()`` ended. Each member equals its string. The first two are convergence.

    Attributes:
        GRADIENT_TOLERANCE: The largest gradient entry is within ``tolerance_grad``.
        CHANGE_TOLERANCE: The loss or the parameters change by less than ``tolerance_change``.
        PRECISION_LIMIT: No step makes further progress. The message names the cause.
        MAX_ITER: ``max_iter`` iterations are done, or a callback sees a step under way.
        MAX_EVAL: The closure has been called ``max_eval`` times.
        STOPPED: A callback, an exception, or a closure with no loss ended the step.
        LINE_SEARCH_FAILED: No trial lowered the loss, even along the gradient.
        NON_FINITE: The loss or the gradient is NaN or infinite.
    """

    GRADIENT_TOLERANCE = "gradient_tolerance"
    CHANGE_TOLERANCE = "change_tolerance"
    PRECISION_LIMIT = "precision_limit"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    STOPPED = "stopped"
    LINE_SEARCH_FAILED = "line_search_failed"
    NON_FINITE = "non_finite"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Report:
    """What the last ``step()`` did.

    Attributes:
        status: Why it ended. A callback sees ``"max_iter"`` while the step is under way.
        converged: Whether the gradient or the change met its tolerance.
        message: The reason in words, and what to do next.
        loss: The closure's loss at the final point, without weight decay.
        grad_norm: The largest gradient entry there, ignoring those that a bound blocks.
        iterations: Iterations made.
        evaluations: Calls of the closure.
        hvps: Hessian-vector products.
        skipped_pairs: Curvature pairs that the model refused.
        restarts: Times that the model or the momentum was dropped.
        total_iterations: The sum of ``iterations`` over every step since construction or
            ``reset()``.
        total_evaluations: The same for ``evaluations``.
        total_hvps: The same for ``hvps``.
        total_skipped_pairs: The same for ``skipped_pairs``.
        total_restarts: The same for ``restarts``.
        weight_decay: With ``tune_weight_decay``, the decay that it has set, and otherwise ``None``.
        noise: Its estimate of the standard deviation of the data's noise.
        effective_parameters: The number of parameters that the data determine under that decay.
    """

    status: Status
    converged: bool
    message: str
    loss: float
    grad_norm: float
    iterations: int
    evaluations: int
    hvps: int
    skipped_pairs: int
    restarts: int
    total_iterations: int
    total_evaluations: int
    total_hvps: int
    total_skipped_pairs: int
    total_restarts: int
    weight_decay: float | None = None
    noise: float | None = None
    effective_parameters: float | None = None

    def __str__(self) -> str:
        tuning = ""
        if self.weight_decay is not None:
            tuning = (
                f" weight_decay {self.weight_decay:.3g}, noise {self.noise:.3g}, "
                f"{self.effective_parameters:.1f} effective parameters."
            )
        return (
            f"{self.status}: loss {self.loss:.6g}, grad_norm {self.grad_norm:.6g} after "
            f"{self.iterations} iterations and {self.evaluations} evaluations.{tuning} "
            f"{self.message}"
        )


def report_from(fields: tuple[Any, ...]) -> Report:
    return Report(Status(fields[0]), *fields[1:])


class Spectrum(NamedTuple):
    """The extreme eigenvalues of the matrix that ``inverse_hessian_product`` applies.

    Attributes:
        smallest: The lowest eigenvalue. That of an SR1 model may be negative.
        largest: The highest eigenvalue.
        condition_number: The largest magnitude of an eigenvalue over the smallest.
    """

    smallest: float
    largest: float
    condition_number: float
