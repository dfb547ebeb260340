"""Finds the torch that the package will run with, from inside an isolated build."""

import os
import re
import shutil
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


def _maker_of_this_environment() -> str | None:
    """Python records it from 3.11 on. Before that, Linux can name the process that started us."""
    settings = (Path(sys.prefix) / "pyvenv.cfg").read_text("utf-8")
    if match := re.search(r"^command = (.+?) -m venv ", settings, re.M):
        return match[1]
    parent = Path(f"/proc/{os.getppid()}/cmdline")
    return shutil.which(parent.read_text("utf-8").split("\0")[0]) if parent.exists() else None


def _users_pythons() -> list[str]:
    """The interpreter that the package will be installed into, if one can be found.

    uv builds with an interpreter of its own, and so does pip with its feature venv-isolation.
    """
    is_pips = Path(sys.prefix).name.startswith("pip-build-env-")
    if is_pips and (maker := _maker_of_this_environment()):
        return [maker]
    if not (is_pips or Path(sys.prefix).parent.name.startswith("builds-v")):
        return [sys.executable]
    start = Path(os.environ.get("PWD", "."))
    on_path = [Path(own) for own in os.get_exec_path() if Path(own).parent != Path(sys.prefix)]
    active = [own for own in on_path if (own.parent / "pyvenv.cfg").exists()]
    nearby = [folder / ".venv" / "bin" for folder in (start, *start.parents)]
    pythons = [own / "python3" for own in (*active, *nearby, *on_path)]
    return [str(own) for own in pythons if own.exists()][:1]


def find() -> Path | None:
    """The folder in TORCH_ROOT, or of the user's torch, or else of the build environment's."""
    # The C++ build reads that variable too, where it may name a LibTorch without Python.
    if (root := os.environ.get("TORCH_ROOT")) and (Path(root) / "version.py").exists():
        return Path(root).resolve()
    # By default pip isolates a build through these two variables, and runs the user's interpreter.
    isolating = ("PYTHONPATH", "PYTHONNOUSERSITE")
    outside = {name: value for name, value in os.environ.items() if name not in isolating}
    found = (_ask(python, outside) for python in _users_pythons())
    return next(found, None) or _ask(sys.executable, dict(os.environ))


def cuda_major(folder: Path) -> int | None:
    """Of the CUDA that this torch was built with."""
    match = re.search(r"^cuda\b.*= '(\d+)", (folder / "version.py").read_text("utf-8"), re.M)
    return int(match[1]) if match else None


def minor_version(folder: Path) -> str:
    match = re.search(r"__version__ = '(\d+)\.(\d+)", (folder / "version.py").read_text("utf-8"))
    if match is None or (int(match[1]), int(match[2])) < (2, 11):
        found = "an unknown version" if match is None else f"{match[1]}.{match[2]}"
        raise SystemExit(f"torchqn needs torch 2.11 or later, but {folder} is {found}")
    return f"{match[1]}.{match[2]}"
