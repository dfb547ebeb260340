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


def refuse_wait(error: BaseException | None) -> NoReturn:
    refuse(
        f"it waits for the GPU{users_line(error)}. Move item() and print() out of it, and write "
        "torch.where() for an `if` on a tensor or a mask, and a slice for a list as an index. Make "
        "constants on the GPU beforehand, those of a distribution too. Turn checks off, as by "
        "validate_args=False or torch.linalg.solve_ex()",
        error,
    )


def describe(tensor: Tensor) -> str:
    return f"a {tensor.dtype} tensor of shape {[*tensor.shape]} on {tensor.device}"


def users_line(error: BaseException | None = None) -> str:
    """Where the closure is now, or was when it raised. It is empty in our own backward pass."""
    stack = traceback.extract_tb(error.__traceback__) if error else traceback.extract_stack()
    frames = [*takewhile(lambda frame: frame.name != "__torch_dispatch__", stack)]
    inner = takewhile(lambda frame: Path(frame.filename).parent != _OURS, reversed(frames))
    found = [frame for frame in inner if not Path(frame.filename).is_relative_to(_TORCH)]
    # The user's own line says more than one of a package that it calls.
    found.sort(key=lambda frame: Path(frame.filename).is_relative_to(_TORCH.parent))
    return f" in line {found[0].lineno} of {found[0].filename}" if found else ""
