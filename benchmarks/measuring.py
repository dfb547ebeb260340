"""What the benchmarks share. Importing it lets them import the examples' and tests' problems."""

import argparse
import ctypes
import gc
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, TypeVar

import torch

import torchqn

if TYPE_CHECKING:
    from support.networks import Problem

ROOT = Path(__file__).resolve().parents[1]
sys.path[1:1] = [
    str(ROOT / own) for own in ("examples/python", "examples/python/papers", "tests/python/support")
]

CPU = torch.device("cpu")

Result = TypeVar("Result")


@dataclass
class Peak:
    """How far memory rose, in bytes. NaN where that cannot be measured."""

    bytes: float = float("nan")


def _status(field: str) -> int:
    match = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match is not None
    return 1024 * int(match[1])


@contextmanager
def peak_memory(device: torch.device | str = "cpu") -> Iterator[Peak]:
    peak = Peak()
    gc.collect()
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        yield peak
        peak.bytes = torch.cuda.max_memory_allocated() - before
    elif sys.platform == "linux":
        # Freed memory that the allocator still holds would be reused without showing.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _status("VmRSS")
        yield peak
        peak.bytes = _status("VmHWM") - before
    else:
        yield peak


def clock(device: torch.device = CPU) -> float:
    """The time at which the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def seconds_of(work: Callable[[], object], repeats: int = 3, device: torch.device = CPU) -> float:
    """The mean, after one call that is not counted."""
    work()
    start = clock(device)
    for _ in range(repeats):
        work()
    return (clock(device) - start) / repeats


def timed(
    solve: Callable[[], Result], rounds: int, device: torch.device = CPU
) -> tuple[float, Result]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(rounds):
        start = clock(device)
        result = solve()
        seconds.append(clock(device) - start)
    return median(seconds), result


def seconds_of_a_gradient(problem: "Problem", repeats: int) -> float:
    return seconds_of(
        lambda: torch.autograd.grad(problem.loss(), problem.params, allow_unused=True), repeats
    )


def rate_of_products(device: torch.device = CPU, order: int = 1024) -> float:
    """The operations a second of a large product of float64 matrices."""
    matrix = torch.randn(order, order, dtype=torch.float64, device=device)
    return 2 * order**3 / seconds_of(lambda: matrix @ matrix, device=device)


def take_step(optimizer: torch.optim.Optimizer, loss: Callable[[], torch.Tensor]) -> None:
    if isinstance(optimizer, torchqn.Optimizer):
        optimizer.step(loss)
    else:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def choose(description: str | None, names: Iterable[str]) -> tuple[str, list[str]]:
    """The name that the command line starts with, and the options after it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("name", choices=[*names], help="its options follow it")
    return parser.parse_args(sys.argv[1:2]).name, sys.argv[2:]
