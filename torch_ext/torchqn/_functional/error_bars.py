"""The error bars of a result, which are found when they are asked for."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from .._core.extension import native
from .._core.fit_errors import FitErrors, LossKind, Question, in_either_order
from .inference_mode import outside_inference_mode


def _from_saved(answers: dict[Any, Any], question: Question) -> Any:
    answer = answers.get(question[:2]) or (
        "these error bars need the function, which is not saved with a result. "
        "Ask for them first, and save those"
    )
    if isinstance(answer, str):
        raise ValueError(answer)
    return tuple(own.clone() if isinstance(own, Tensor) else own for own in answer)


_NONE_SAVED = partial(_from_saved, {})


@dataclass(frozen=True, repr=False)
class FitCovariance:
    """A result's ``covariance``, which also serves its other error bars."""

    # It gives the fields of FitErrors, and may hold the user's function.
    find: Callable[[Question], Any] = _NONE_SAVED
    # Whether the method is one for fits, whose error bars are printed and saved unasked.
    is_fit: bool = False

    def __call__(self, absolute_sigma: bool = False, *, kind: LossKind | None = None) -> Tensor:
        return self.errors((absolute_sigma, kind, False)).matrices[0]

    @outside_inference_mode()
    def errors(self, question: Question) -> FitErrors:
        return FitErrors(*self.find(question))

    @outside_inference_mode()
    def standard_errors(
        self, x: Tensor, of: Any, absolute_sigma: Any, kind: LossKind | None, noise: bool
    ) -> Tensor:
        function, is_absolute = in_either_order(of, absolute_sigma)
        errors = self.errors((is_absolute, kind, noise))
        return native.standard_errors(
            errors.covariances, errors.noise_variances, function, x, bool(noise)
        )

    def __repr__(self) -> str:
        return "<function>"

    def __deepcopy__(self, memo: Any) -> "FitCovariance":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A function may have no pickle, so the usual answers are saved in its place.

        Those of a sparse fit would be dense matrices, and are left out.
        """
        answers: dict[Any, Any] = {}
        for absolute_sigma in (False, True) if self.is_fit else ():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    errors = self.errors((absolute_sigma, None, False))
                    answer: Any = tuple(errors) if isinstance(errors.covariances, Tensor) else None
                except (ValueError, RuntimeError) as error:
                    answer = str(error)
            answers[absolute_sigma, None] = answer
        return FitCovariance, (partial(_from_saved, answers), self.is_fit)
