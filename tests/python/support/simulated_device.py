"""The device of tests/cpp/support/test_device.h, for Python. It refuses stray CPU tensors."""

import ctypes
import types
from functools import cache

import torch

import simulated_graphs


@cache
def register(library):
    """It becomes the process's one accelerator, so such a process can never use CUDA."""
    ctypes.CDLL(library).torchqn_register_test_device()
    torch.utils.rename_privateuse1_backend("test")
    module = types.ModuleType("test")
    module.is_available = lambda: True
    module.current_device = lambda: 0
    module.device_count = lambda: 1
    # Tests draw their numbers on the CPU, so there is no generator to seed.
    module._is_in_bad_fork = lambda: False
    module.manual_seed_all = lambda seed: None
    simulated_graphs.add_to(module, ctypes.CDLL(library).torchqn_test_device_waits)
    torch._register_device_module("test", module)
    return torch.device("test", 0)


def counts(library):
    """The operator calls on the device so far, and the times that the host has waited for it."""
    own = ctypes.CDLL(library)
    return torch.tensor([own.torchqn_test_device_calls(), own.torchqn_test_device_waits()])
