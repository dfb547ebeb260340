"""Lets a closure that calls ``backward()`` serve an optimizer that needs the loss's graph.

Most trials need no gradient, so the calls are noted and put off. They run as soon as the closure
looks at a ``.grad``, and it then sees what it would under any other optimizer.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .extension import native

_GRAD: Any = Tensor.grad
_USES_OF_GRAD = (_GRAD.__get__, _GRAD.__set__, _GRAD.__delete__)


def _as_list(tensors: Any) -> list[Any]:
    if isinstance(tensors, Mapping):
        return [*tensors.values()]
    return [tensors] if isinstance(tensors, Tensor | None) else list(tensors)


def _is_same(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.to_dense().allclose(second.to_dense(), rtol=0, atol=0, equal_nan=True)


def _has_values(gradients: Sequence[Tensor | None]) -> bool:
    return any(own is not None and own.to_dense().any() for own in gradients)


class _BackwardRecorder(TorchFunctionMode):
    """Notes each loss that ``backward()`` is called on, and keeps its graph."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        super().__init__()
        self.has_seen_backward = False
        self._params = params
        # The losses whose backward() has been put off, and those whose gradients are in `.grad`.
        self._waiting: list[Tensor] = []
        self._done: list[Tensor] = []
        # Copies of the gradients as the last real backward() left them.
        self._left: list[Tensor | None] = []
        self._is_changed = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if self._waiting and func in _USES_OF_GRAD:
            self._run_waiting()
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
            losses = [
                (output if weight is None else output * weight.detach()).sum()
                for output, weight in zip(outputs, weights, strict=True)
            ]
        self._note(losses, None if kwargs.get("inputs") is None else _as_list(kwargs["inputs"]))
        return None

    def _note(self, losses: list[Tensor], inputs: list[Any] | None) -> None:
        self.has_seen_backward = True
        reached = [inputs is None or any(own is param for own in inputs) for param in self._params]
        if all(reached):
            self._waiting += losses
            return
        self._run_waiting()
        self._see_changes()
        torch.autograd.backward(losses, retain_graph=True, inputs=inputs)
        if any(reached):
            self._note_done(losses)
            self._is_changed = True

    def _run_waiting(self) -> None:
        if self._waiting:
            self._see_changes()
            losses, self._waiting = self._waiting, []
            torch.autograd.backward(losses, retain_graph=True)
            self._note_done(losses)

    def _note_done(self, losses: list[Tensor]) -> None:
        self._done += losses
        self._left = [None if own.grad is None else own.grad.clone() for own in self._params]

    def _see_changes(self) -> None:
        """Takes in what the closure has done to the gradients since the last real backward()."""
        gradients = [own.grad for own in self._params]
        if not self._done or all(map(_is_same, gradients, self._left)):
            return
        self._is_changed = _has_values(gradients)
        if not self._is_changed:
            self._done = []

    def finish(self) -> list[Tensor]:
        """The losses that count. `.grad` is kept only if it may differ from their gradient."""
        self._see_changes()
        if self._is_changed:
            self._run_waiting()
        elif self.has_seen_backward:
            for param in self._params:
                param.grad = None
        return self._done + self._waiting


class KeptGraph:
    """A closure that returns its loss with the graph, or its residuals, for one ``step()``."""

    def __init__(self, closure: Callable[[], Any], params: Sequence[Tensor]) -> None:
        self._closure = closure
        self._params = [own for own in params if own.requires_grad]
        self._may_call_backward = True

    def __call__(self) -> Any:
        if not self._may_call_backward:
            return _for_the_library(self._closure())
        with _BackwardRecorder(self._params) as recorder:
            result = self._closure()
        # Watching slows every operation, so it stops once a call has shown that it is not needed.
        self._may_call_backward = recorder.has_seen_backward
        losses = recorder.finish()
        return reduce(torch.add, losses) if losses else _for_the_library(result)


def _for_the_library(result: Any) -> Any:
    if not isinstance(result, tuple | list):
        return result
    if not (result and all(isinstance(own, Tensor) for own in result)):
        raise TypeError(f"a closure's tuple of residuals must hold tensors, got {result!r}")
    return native.ResidualList(result)
