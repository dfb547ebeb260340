"""Loads the compiled extension, but only under the torch that it was built for."""

import sys
from pathlib import Path

import torch

_FOLDER = Path(__file__).resolve().parents[1]

cmake_prefix_path: str = str(_FOLDER)
"""The folder to put on ``CMAKE_PREFIX_PATH`` for ``find_package(torchqn)``."""

_REBUILD = (
    "Install the wheel for your version of torch, or rebuild it:\n"
    f"    {sys.executable} -m pip install --force-reinstall --no-deps --no-cache-dir <source>\n"
    "    uv pip install --reinstall-package torchqn --no-cache <source>\n"
    "where the source is torchqn's checkout, sdist or git URL (docs/how_to/troubleshooting.md)."
)


def _check_torch_version() -> None:
    record = _FOLDER / "lib" / "torch_version.txt"
    if not record.exists():
        raise ImportError(f"the torchqn in {_FOLDER} has not been compiled. {_REBUILD}")
    built_for = record.read_text(encoding="ascii").strip()
    if torch.__version__.split(".")[:2] != built_for.split("."):
        raise ImportError(
            f"torchqn was built for torch {built_for}, but torch {torch.__version__} is "
            f"installed. {_REBUILD}"
        )


_check_torch_version()
try:
    from .. import _C as native  # noqa: N811
except ImportError as error:
    # The same version can be another build of torch, such as one from another compiler.
    raise ImportError(
        f"torchqn cannot be loaded with torch {torch.__version__}: {error}. {_REBUILD}"
    ) from error

__all__ = ["cmake_prefix_path", "native"]
