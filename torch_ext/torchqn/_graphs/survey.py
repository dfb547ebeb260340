"""Watches a plain call of a closure, to learn what a graph of it would depend on.

A CUDA graph is a list of kernels with fixed addresses and fixed numbers. So it matters which
tensors the closure reads without having made them, and whether any of its work is the CPU's.
"""

import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from .messages import describe, users_line

aten = torch.ops.aten

Memory = torch.UntypedStorage | Tensor


def memory_of(tensor: Tensor) -> Memory:
    """An object that lives as long as the tensor's values do, and that its views share."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _as_tensor(memory: Memory) -> Tensor:
    if isinstance(memory, Tensor):
        return memory.detach()
    whole: Any = torch.empty(0, dtype=torch.uint8, device=memory.device)
    return cast(Tensor, whole.set_(memory, 0, (memory.nbytes(),), (1,)))


class Backup(AbstractContextManager["Backup"]):
    """Puts the values in some memory back when it ends."""

    def __init__(self, memories: Iterable[Memory] = ()) -> None:
        self._copies: dict[int, tuple[Memory, Tensor]] = {}
        for memory in memories:
            self.add(memory)

    def add(self, memory: Memory) -> None:
        if id(memory) not in self._copies:
            self._copies[id(memory)] = memory, _as_tensor(memory).clone()

    def __exit__(self, *_: object) -> None:
        for memory, copy in self._copies.values():
            _as_tensor(memory).copy_(copy)


class Input:
    """A tensor that the closure reads. It is not kept alive, so that its loss can be noticed."""

    def __init__(self, tensor: Tensor) -> None:
        self.description = describe(tensor)
        self.is_on_host = tensor.is_cpu
        self._source = weakref.ref(tensor if tensor.is_cpu else memory_of(tensor))
        self._state = self._current_state()

    def _current_state(self) -> int | None:
        source = self._source()
        if isinstance(source, torch.UntypedStorage):
            return source.data_ptr()
        if source is None:
            return None
        # A number from the CPU is copied into a kernel's arguments, so its value must stay too.
        return source._version if self.is_on_host and not source.is_inference() else 0

    def is_unchanged(self) -> bool:
        return self._current_state() == self._state


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors_in(item)


def _is_written(argument: Any) -> bool:
    # The schemas of batch normalisation leave out that it writes its statistics.
    is_declared = argument.alias_info is not None and argument.alias_info.is_write
    return is_declared or argument.name in ("running_mean", "running_var")


def _obstacle_in(func: Any, given: dict[str, Any], results: list[Tensor]) -> str | None:
    if "c10d" in func.namespace:
        return (
            "it communicates with other ranks, as DDP and FSDP do. Use the unwrapped model, and "
            "give the optimizer a process_group"
        )
    if func in (aten._to_copy.default, aten.copy_.default):
        source = given.get("src", given["self"])
        if source.device != results[0].device:
            return (
                f"it copies {describe(source)} to {results[0].device}{users_line()}, which a "
                "replay would not repeat. Keep all its tensors on the parameters' device"
            )
    is_random = torch.Tag.nondeterministic_seeded in func.tags and results
    if is_random and (results[0].is_cpu or given.get("generator") is not None):
        return (
            f"it draws random numbers on the CPU or from a generator of its own{users_line()}, so "
            "each replay would get the same ones. Draw them from the GPU's default generator"
        )
    return None


class Survey(TorchDispatchMode):
    """Notes the inputs of the calls within it. Those that are written go into the backup first.

    Each leaf that is read starts without a ``.grad``, and has its own back at the end.
    """

    def __init__(self, backup: Backup) -> None:
        TorchDispatchMode.__init__(self)
        self._backup = backup
        self._made = WeakIdKeyDictionary()
        self._read = WeakIdKeyDictionary()
        self._gradients: dict[Tensor, Tensor | None] = {}
        self.inputs: list[Input] = []
        #: Its keys are the inputs that require a gradient. It does not keep them alive.
        self.leaves = WeakIdKeyDictionary()
        self.written: list[Memory] = []
        #: Reasons why no graph can stand for the call.
        self.obstacles: list[str] = []

    def __exit__(self, *error: Any) -> None:
        TorchDispatchMode.__exit__(self, *error)
        while self._gradients:
            leaf, gradient = self._gradients.popitem()
            leaf.grad = gradient

    def __torch_dispatch__(
        self,
        func: Any,
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        arguments = func._schema.arguments
        given = {own.name: value for own, value in zip(arguments, args, strict=False)} | kwargs
        # This operator only announces a tensor that has just been made from Python's numbers.
        for argument in arguments if func is not aten.lift_fresh.default else ():
            for tensor in _tensors_in(given.get(argument.name)):
                if memory_of(tensor) not in self._made:
                    self._note_input(tensor, func)
                    if _is_written(argument):
                        self._note_write(tensor)
        result = func(*args, **kwargs)
        results = [*_tensors_in(result)]
        for tensor in results:
            if not self.has_read(tensor):
                self._made[memory_of(tensor)] = True
        if obstacle := _obstacle_in(func, given, results):
            self.obstacles.append(obstacle)
        return result

    def has_read(self, tensor: Tensor) -> bool:
        return memory_of(tensor) in self._read

    def _note_input(self, tensor: Tensor, func: Any) -> None:
        if tensor.requires_grad and tensor.is_leaf and tensor not in self._gradients:
            self.leaves[tensor] = True
            self._gradients[tensor], tensor.grad = tensor.grad, None
        if self.has_read(tensor):
            return
        self._read[memory_of(tensor)] = True
        self.inputs.append(Input(tensor))
        # Its values would not follow the parameters, and its nodes belong to another stream.
        if not tensor.is_leaf and torch.is_grad_enabled() and func is not aten.detach.default:
            self.obstacles.append(
                f"it reads {describe(tensor)} that was computed earlier, with a graph"
                f"{users_line()}. Compute that inside the closure, or make it a leaf by "
                "detach().requires_grad_()"
            )

    def _note_write(self, tensor: Tensor) -> None:
        self._backup.add(memory_of(tensor))
        self.written.append(memory_of(tensor))
        if tensor.is_cpu:
            self.obstacles.append(
                f"it changes {describe(tensor)}{users_line()}, which a replay would not do. Keep "
                "that tensor on the parameters' device"
            )
