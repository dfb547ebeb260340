"""The parts of a refusal."""

import traceback
from itertools import takewhile
from pathlib import Path
from typing import NoReturn

import torch
from torch import Tensor

_OURS = Path(__file__).parent
_TORCH = Path(torch.__file__).parent


def refuse(cause: str, error: BaseException | None = None) -> NoReturn:
    raise RuntimeError(f"torchqn.graphed cannot capture this closure: {cause}") from error


def describe(tensor: Tensor) -> str:
    return f"a {tensor.dtype} tensor of shape {[*tensor.shape]} on {tensor.device}"


def users_line(error: BaseException | None = None) -> str:
    """Where the closure is now, or was when it raised. It is empty in our own backward pass."""
    stack = traceback.extract_tb(error.__traceback__) if error else traceback.extract_stack()
    frames = [*takewhile(lambda frame: frame.name != "__torch_dispatch__", stack)]
    for frame in takewhile(lambda frame: Path(frame.filename).parent != _OURS, reversed(frames)):
        if not Path(frame.filename).is_relative_to(_TORCH):
            return f" in line {frame.lineno} of {frame.filename}"
    return ""
