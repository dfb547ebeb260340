"""Lets a closure that calls ``backward()`` serve an optimizer that needs the loss's graph."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .extension import native


def _as_list(tensors: Tensor | Sequence[Tensor | None] | None) -> list[Any]:
    return list(tensors) if isinstance(tensors, Sequence) else [tensors]


class _BackwardRecorder(TorchFunctionMode):
    """Notes each loss that ``backward()`` is called on, and leaves its graph alone."""

    def __init__(self) -> None:
        super().__init__()
        self.losses: list[Tensor] = []

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        # With create_graph, the closure wants a derivative to build its loss from.
        if func not in (Tensor.backward, torch.autograd.backward) or kwargs.get("create_graph"):
            return func(*args, **kwargs)
        outputs = _as_list(args[0])
        given = kwargs.get("gradient", kwargs.get("grad_tensors"))
        weights = [None] * len(outputs) if given is None else _as_list(given)
        if not all(
            output.requires_grad and (weight is not None or output.numel() == 1)
            for output, weight in zip(outputs, weights, strict=True)
        ):
            return func(*args, **kwargs)  # For torch's own error.
        with torch.enable_grad():
            self.losses += [
                (output if weight is None else output * weight.detach()).sum()
                for output, weight in zip(outputs, weights, strict=True)
            ]
        return None


class KeptGraph:
    """A closure that returns its loss with the graph, or its residuals, for one ``step()``."""

    def __init__(self, closure: Callable[[], Any]) -> None:
        self._closure = closure
        self._may_call_backward = True

    def __call__(self) -> Any:
        if not self._may_call_backward:
            return _for_the_library(self._closure())
        with _BackwardRecorder() as recorder:
            result = self._closure()
        # Watching slows every operation, so it stops once a call has shown that it is not needed.
        self._may_call_backward = bool(recorder.losses)
        return reduce(torch.add, recorder.losses) if recorder.losses else _for_the_library(result)


def _for_the_library(result: Any) -> Any:
    if not isinstance(result, tuple | list):
        return result
    if not (result and all(isinstance(own, Tensor) for own in result)):
        raise TypeError(f"a closure's tuple of residuals must hold tensors, got {result!r}")
    return native.ResidualList(result)
