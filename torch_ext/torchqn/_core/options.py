"""The types of the keyword arguments that several optimizers share.

Their defaults and valid ranges are declared in C++, and docs/reference/options.md describes them.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

import torch

from .report import Report

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

Callback: TypeAlias = Callable[[Report], object]
LineSearch: TypeAlias = (
    Literal["armijo", "wolfe", "strong_wolfe", "exact", "adaptive", "hybrid"] | None
)
Bound: TypeAlias = float | torch.Tensor | Sequence[float | torch.Tensor | None] | None


class CommonOptions(TypedDict, total=False):
    weight_decay: float
    maximize: bool
    callback: Callback | None
    process_group: "ProcessGroup | None"
    reduce_gradients: bool


class IterationOptions(CommonOptions, total=False):
    max_line_search: int
    max_step: float | None
    hvp: Literal["auto", "autograd", "finite_difference"]
    progress: bool
    grad_scaler: torch.amp.GradScaler | None


class SearchOptions(IterationOptions, total=False):
    c1: float | None
    c2: float | None
    self_concordance: float


class StoppingOptions(TypedDict, total=False):
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None


class LineSearchOptions(SearchOptions, StoppingOptions, total=False):
    line_search_fn: LineSearch


class DampedOptions(CommonOptions, StoppingOptions, total=False):
    max_line_search: int
    max_step: float | None
    hvp: Literal["auto", "autograd", "finite_difference"]
    progress: bool


class TrustRegionOptions(IterationOptions, StoppingOptions, total=False):
    trust_radius: float
    eta: float


def arguments(scope: dict[str, Any]) -> dict[str, Any]:
    """The options in a constructor's ``locals()``, so that its signature alone lists them."""
    others = ("self", "params", "options", "__class__")
    named = {name: value for name, value in scope.items() if name not in others}
    return {**named, **scope["options"]}
