"""The part of torch.cuda that makes graphs, for the simulated device.

As with CUDA, a capture leaves its results unwritten, and a replay runs no Python of the closure's.
It repeats each operator on the addresses and numbers of the capture, and keeps no input alive.
Streams are only names.
"""

import ctypes
import warnings
from contextlib import contextmanager, nullcontext

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only


def _by_address(tensor):
    """The simulated device's memory is the host's. A number from the CPU is copied."""
    if tensor.is_cpu or tensor._is_zerotensor() or tensor.numel() == 0:
        return torch.zeros_like(tensor, device="cpu") if not tensor.is_cpu else tensor.clone()
    own = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        own.data_ptr(), torch.device("cpu"), own.nbytes()
    )
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    alias = torch.empty(0, dtype=tensor.dtype, device="cpu").set_(storage, *layout)
    alias = alias.conj() if tensor.is_conj() else alias
    return alias._neg_view() if tensor.is_neg() else alias


def _tensors(*trees):
    return [own for own in tree_leaves(trees) if isinstance(own, torch.Tensor)]


class _Watch(TorchDispatchMode):
    """Raises `message()` for an operator that waits for the device."""

    def __init__(self, waits, message):
        super().__init__()
        self.waits, self.message = waits, message

    @classmethod
    def ignore_compile_internals(cls):
        return True

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        before = self.waits()
        result = func(*args, **(kwargs or {}))
        is_masked = func is torch.ops.aten.index.Tensor and any(
            own.dtype == torch.bool for own in _tensors(args[1])
        )
        # The simulated device's own convolutions go through the host.
        has_waited = self.waits() > before and "convolution" not in func.__name__
        is_upload = func is torch.ops.aten.lift_fresh.default and not result.is_cpu
        if has_waited or is_masked or is_upload:
            raise RuntimeError(self.message())
        return result


class CUDAGraph(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.kernels, self.pool, self.inputs = [], {}, {}

    @classmethod
    def ignore_compile_internals(cls):
        return True

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        read = {own.untyped_storage()._cdata: own for own in _tensors(args, kwargs)}
        for key, own in read.items():
            if key not in self.pool and key not in self.inputs and not own.is_cpu:
                storage = own.untyped_storage()
                self.inputs[key] = storage, ctypes.string_at(storage.data_ptr(), storage.nbytes())
        arguments = tree_map_only(torch.Tensor, _by_address, (args, kwargs))
        result = func(*args, **kwargs)
        results = _tensors(result)
        is_new = [
            not own.is_cpu and not own._is_zerotensor() and own.untyped_storage()._cdata not in read
            for own in results
        ]
        for own, new in zip(results, is_new, strict=True):
            if new:
                self.pool[own.untyped_storage()._cdata] = own.untyped_storage()
        writes = func._schema.is_mutable and torch.Tag.inplace_view not in func.tags
        if any(is_new) or (writes and not all(own.is_cpu for own in read.values())):
            pairs = zip(results, is_new, strict=True)
            targets = [_by_address(own) if new else None for own, new in pairs]
            self.kernels.append((func, arguments, targets))
        return result

    def undo(self):
        while self.inputs:
            _, (storage, values) = self.inputs.popitem()
            ctypes.memmove(storage.data_ptr(), values, len(values))
        for storage in self.pool.values():
            ctypes.memset(storage.data_ptr(), 255, storage.nbytes())

    def replay(self):
        with torch.no_grad(), torch._C._DisableAutocast():
            for func, (args, kwargs), targets in self.kernels:
                for target, result in zip(targets, _tensors(func(*args, **kwargs)), strict=False):
                    if target is not None:
                        target.copy_(result)


class Stream:
    def __init__(self, device=None):
        pass

    def wait_stream(self, other):
        pass


def add_to(module, waits):
    """`waits` gives the number of times that the host has waited for the device."""
    watches = []

    def message():
        if watches:
            return "called a synchronizing CUDA operation"
        return "operation not permitted when stream is capturing"

    def set_sync_debug_mode(mode):
        if watches:
            watches.pop().__exit__(None, None, None)
        if mode in ("error", 2):
            warnings.warn("Synchronization debug mode is a prototype feature", stacklevel=1)
            watches.append(_Watch(waits, message).__enter__())

    @contextmanager
    def graph(own, stream, capture_error_mode):
        try:
            with _Watch(waits, message), own:
                yield
        finally:
            own.undo()

    module.CUDAGraph, module.graph = CUDAGraph, graph
    module.Stream = module.current_stream = Stream
    module.device = module.stream = nullcontext
    module.set_sync_debug_mode = set_sync_debug_mode
    module.get_sync_debug_mode = lambda: 2 * len(watches)
    # The device draws from the CPU's generator.
    module.get_rng_state = lambda device: torch.get_rng_state()
    module.set_rng_state = lambda state, device: torch.set_rng_state(state)
