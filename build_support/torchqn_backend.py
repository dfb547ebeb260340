"""setuptools' build backend, which asks for torch, nvcc and Eigen only if they are missing.

A build serves one minor version of torch. A plain ``torch`` among the build requirements would
compile against the newest, and not against the user's.
"""

import os
import shutil
from pathlib import Path
from typing import Any

from setuptools.build_meta import (
    build_editable,
    build_sdist,
    build_wheel,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

import installed_torch

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

# NVIDIA's own packages, which have had a whole nvcc since CUDA 13.
_NVCC = "cuda-toolkit[nvcc,cccl,cudart,crt,nvvm]==13.0.*"
# Eigen publishes no Python package. This one holds its headers, which cmake/Eigen.cmake finds.
_EIGEN = "cmeel-eigen>=3.4,<3.5"


def _lacks_nvcc(cuda_major: int | None) -> bool:
    """Whether cmake/Cuda.cmake will want one that is not there."""
    choice = os.environ.get("TORCHQN_CUDA", "AUTO").upper()
    has_target = bool(shutil.which("nvidia-smi") or os.environ.get("TORCH_CUDA_ARCH_LIST"))
    # The driver for an older CUDA build of torch may be too old for these kernels.
    is_wanted = choice in ("ON", "1") or (
        choice == "AUTO" and has_target and (cuda_major or 0) >= 13
    )
    return is_wanted and not shutil.which(os.environ.get("CUDACXX", "nvcc"))


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    torch = installed_torch.find()
    # Without a torch, the install will take the newest, so the build must take that too.
    cuda_major = installed_torch.cuda_major(torch) if torch else 13
    missing = {
        "torch>=2.11": not torch,
        _NVCC: _lacks_nvcc(cuda_major),
        _EIGEN: not Path("/usr/include/eigen3").is_dir(),
    }
    return [requirement for requirement, is_missing in missing.items() if is_missing]


get_requires_for_build_editable = get_requires_for_build_wheel
