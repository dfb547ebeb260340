"""What the benchmarks share. Importing it lets them import the examples' and tests' problems."""

import ctypes
import gc
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
sys.path[1:1] = [
    str(ROOT / own) for own in ("examples/python", "examples/python/papers", "tests/python/support")
]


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
