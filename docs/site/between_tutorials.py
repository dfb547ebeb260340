"""The gallery runs all tutorials in one process, so each must undo the last one's settings."""

import torch


def reset_torch(_settings: object, _file: object) -> None:
    torch.set_default_dtype(torch.float32)
