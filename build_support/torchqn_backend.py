"""setuptools' build backend, which asks for torch only when the user has none.

A build serves one minor version of torch. A plain ``torch`` among the build requirements would
compile against the newest, and installing the result would replace the user's.
"""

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

# With a free choice, take a version that has been tested. An installed one may be newer.
_TESTED_TORCH = "torch>=2.13,<2.15"


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    return [] if installed_torch.find() else [_TESTED_TORCH]


get_requires_for_build_editable = get_requires_for_build_wheel
