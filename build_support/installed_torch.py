"""Finds the torch that the package will run with, from inside pip's isolated build."""

import os
import re
import subprocess
import sys
from pathlib import Path

_PRINT_FOLDER = (
    "import importlib.util; spec = importlib.util.find_spec('torch'); "
    "print(spec.submodule_search_locations[0] if spec else '')"
)


def _ask(python: str, environment: dict[str, str]) -> Path | None:
    result = subprocess.run(
        [python, "-c", _PRINT_FOLDER], env=environment, capture_output=True, text=True, check=False
    )
    lines = result.stdout.strip().splitlines()
    return Path(lines[-1]) if result.returncode == 0 and lines else None


def find() -> Path | None:
    """The folder of the user's torch, or else of the one in the build environment."""
    # pip isolates a build through these two variables, and runs the user's own interpreter.
    isolating = ("PYTHONPATH", "PYTHONNOUSERSITE")
    outside = {name: value for name, value in os.environ.items() if name not in isolating}
    return _ask(sys.executable, outside) or _ask(sys.executable, dict(os.environ))


def minor_version(folder: Path) -> str:
    match = re.search(r"__version__ = '(\d+)\.(\d+)", (folder / "version.py").read_text("utf-8"))
    if match is None or (int(match[1]), int(match[2])) < (2, 13):
        found = "an unknown version" if match is None else f"{match[1]}.{match[2]}"
        raise SystemExit(f"torchqn needs torch 2.13 or later, but {folder} is {found}")
    return f"{match[1]}.{match[2]}"
