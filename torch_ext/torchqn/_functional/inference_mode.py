"""Lets a function be differentiated although its caller is in ``torch.inference_mode()``."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _ordinary(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_ordinary, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def _has_graph(value: Any) -> bool:
    if type(value) in (tuple, list):
        return any(map(_has_graph, value))
    return isinstance(value, Tensor) and value.requires_grad


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd can save no tensor that was made in inference mode, such as the function's data."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if _has_graph([*args, *kwargs.values()]):
            args, kwargs = _ordinary(args), {name: _ordinary(own) for name, own in kwargs.items()}
        return func(*args, **kwargs)


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), _CopyInferenceTensors():
        yield
