"""What :func:`minimize` returns."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._core.fit_errors import LossKind
from .._core.report import Status
from .error_bars import FitCovariance


@dataclass(frozen=True)
class OptimizeResult:
    """The outcome of :func:`minimize`, under SciPy's names. ``result["x"]`` is ``result.x``.

    Printing the result of ``LevenbergMarquardt`` shows its :meth:`summary`.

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
        covariance: As :meth:`LevenbergMarquardt.covariance`, whatever the method. After any other
            it calls the function once more.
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
    covariance: Callable[..., Tensor] | None = None

    def keys(self) -> list[str]:
        """The names of the fields, so that ``dict(result)`` works."""
        return [field.name for field in fields(self)]

    def get(self, name: str, default: Any = None) -> Any:
        """A field, or ``default`` if there is none of that name."""
        return getattr(self, name) if name in self else default

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def standard_errors(
        self,
        absolute_sigma: bool = False,
        of: Callable[[Tensor], Tensor] | None = None,
        *,
        kind: LossKind | None = None,
        noise: bool = False,
    ) -> Tensor:
        """The roots of the diagonal of ``covariance``, in the shape of ``x``.

        A complex ``x`` has a last dimension for the errors of its real and imaginary parts.

        Args:
            absolute_sigma: As for ``covariance``.
            of: A function of ``x``. The errors are then those of its values, in their shape.
            kind: As for ``covariance``.
            noise: Whether to add the noise of a new measurement of those values.
        """
        return self._error_bars().standard_errors(self.x, of, absolute_sigma, kind, noise)

    def summary(
        self,
        names: Sequence[str] | None = None,
        absolute_sigma: bool = False,
        *,
        kind: LossKind | None = None,
    ) -> str:
        """A table of a fit: its values, their standard errors, and their strong correlations.

        It says what the loss has been read as. For a sum of squares it also has the degrees of
        freedom and the reduced chi-square.

        Example:
            >>> t = torch.arange(4.0, dtype=torch.float64)
            >>> y = torch.tensor([1.1, 2.9, 5.2, 6.8], dtype=torch.float64)
            >>> fit = torchqn.minimize(lambda p: p[0] + p[1] * t - y, [0, 0], "LevenbergMarquardt")
            >>> print(fit.summary(["offset", "slope"]))  # doctest: +ELLIPSIS
            Converged...
            loss: 0.082, after ... iterations
            read as: a sum of squares with unknown noise
            degrees of freedom: 2
            reduced chi-square: 0.041
              offset           1.09 +/- 0.169
              slope            1.94 +/- 0.0906
            strong correlations:
              offset, slope: -0.802

        Args:
            names: One for each value of ``x``.
            absolute_sigma: As for ``covariance``.
            kind: As for ``covariance``.
        """
        values = (torch.view_as_real(self.x) if self.x.is_complex() else self.x).flatten().tolist()
        names = [f"x[{i}]" for i in range(len(values))] if names is None else names
        if len(names) != len(values):
            raise ValueError(f"there are {len(names)} names for {len(values)} values")
        table = self._error_bars().errors((absolute_sigma, kind, False)).table(names, values)
        return f"{self.message}\nloss: {self.fun:.6g}, after {self.nit} iterations\n{table}"

    def __str__(self) -> str:
        if not (isinstance(self.covariance, FitCovariance) and self.covariance.is_fit):
            return repr(self)
        # Printing must not fail, nor warn far from the text that the warning is about.
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                return "\n".join([self.summary(), *(str(own.message) for own in doubts)])
            except (ValueError, RuntimeError) as error:
                return f"{self!r}\nThere are no error bars: {error}"

    def _error_bars(self) -> FitCovariance:
        if not isinstance(self.covariance, FitCovariance):
            raise ValueError("error bars need a result that torchqn.minimize has made")
        return self.covariance
