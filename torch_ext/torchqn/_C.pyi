from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from torch import Tensor
from torch.distributed import ProcessGroup

from ._core.fit_errors import Question
from ._core.shards import Shards

_Fields: TypeAlias = dict[str, Any]
_Groups: TypeAlias = list[_Fields]

class LossScale:
    def __init__(self, scale: float, growth: float, backoff: float, interval: int, /) -> None: ...
    @property
    def scale(self) -> float: ...

class ResidualList:
    def __init__(self, tensors: Sequence[Tensor], /) -> None: ...

class Binding:
    def __init__(
        self,
        name: str,
        groups: _Groups,
        shards: Shards | None,
        process_group: ProcessGroup | None,
        reduce_gradients: bool,
        /,
    ) -> None: ...
    def check(self, groups: _Groups, shards: Shards | None, /) -> None: ...
    def step(
        self,
        groups: _Groups,
        shards: Shards | None,
        closure: Callable[[], Any] | None,
        callback: Callable[[tuple[Any, ...]], bool] | None,
        write: Callable[[str], None] | None,
        loss_scale: LossScale | None,
        state: _Fields,
        /,
    ) -> Any: ...
    def report(self) -> tuple[Any, ...]: ...
    def gradients(self) -> list[Tensor]: ...
    def has_gradient_reducer(self) -> bool: ...
    def silence_status_warnings(self) -> None: ...
    def show(self, state: _Fields, /) -> None: ...
    def reset(self, groups: _Groups, shards: Shards | None, /) -> None: ...
    def save(
        self, groups: _Groups, shards: Shards | None, names_only: bool, /
    ) -> tuple[_Fields, list[_Fields], list[_Fields]]: ...
    def check_origin(self, shared: _Fields, /) -> _Fields: ...
    def load(
        self, groups: _Groups, shards: Shards | None, shared: _Fields, own: list[_Fields], /
    ) -> None: ...
    def inverse_product_of_vector(
        self, groups: _Groups, shards: Shards | None, vector: Tensor, /
    ) -> Tensor: ...
    def inverse_product_of_tensors(
        self, groups: _Groups, shards: Shards | None, tensors: Sequence[Tensor], /
    ) -> list[Tensor]: ...
    def fit_errors(
        self, groups: _Groups, shards: Shards | None, question: Question, /
    ) -> tuple[Any, ...]: ...
    def standard_errors(
        self, groups: _Groups, shards: Shards | None, values: Tensor | None, question: Question, /
    ) -> Tensor: ...
    def jacobian_methods(self, groups: _Groups, shards: Shards | None, /) -> list[int]: ...
    def spectrum(self, groups: _Groups, shards: Shards | None, /) -> tuple[float, float, float]: ...

class SparseCovariance:
    def variances(self) -> Tensor: ...
    def matrix(self) -> Tensor: ...

def minimize_batch(
    fun: Callable[[Tensor, list[Tensor]], Tensor],
    x0: Tensor,
    batch_args: list[Tensor],
    options: _Fields,
    callback: Callable[[tuple[Any, ...]], bool] | None,
    write: Callable[[str], None],
    /,
) -> tuple[Any, ...]: ...
def batch_errors(
    fun: Callable[[Tensor, list[Tensor]], Tensor],
    batch_args: list[Tensor],
    options: _Fields,
    squares: tuple[Any, ...] | None,
    ends: tuple[Tensor, Tensor, Tensor],
    question: Question,
    /,
    needs_reasons: bool = False,
) -> Any: ...
def result_errors(
    fun: Callable[[Tensor], Tensor],
    x: Tensor,
    value: float,
    status: int,
    group: _Fields,
    question: Question,
    /,
) -> tuple[Any, ...]: ...
def differentiable_solution(
    fun: Callable[[Tensor], Tensor], x: Tensor, value: float, status: int, group: _Fields, /
) -> Tensor: ...
def standard_errors(
    covariances: Tensor | SparseCovariance,
    noise_variances: Tensor,
    function: Callable[[Tensor], Tensor] | None,
    x: Tensor,
    noise: bool,
    /,
) -> Tensor: ...
def batch_summary(codes: bytes, /) -> str: ...
def set_accumulators_aside(leaves: list[Tensor], /) -> Callable[[], None]: ...
def default_options(name: str, /) -> _Fields: ...
def build_info() -> tuple[str, str, str, str]: ...
