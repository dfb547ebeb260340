"""Drives the CMake build. CMAKE_ARGS passes further options to it."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
sys.path.insert(0, str(ROOT / "build_support"))

import installed_torch  # noqa: E402

TORCH = installed_torch.find()


def nvcc_from_pypi() -> list[Path]:
    return [nvcc for folder in sys.path for nvcc in Path(folder).glob("nvidia/cu*/bin/nvcc")]


class CMakeBuild(build_ext):  # type: ignore[misc]
    def run(self) -> None:
        if TORCH is None:
            raise SystemExit(
                "torchqn needs torch to build: install it, or let pip isolate the build"
            )
        installed_torch.minor_version(TORCH)  # It refuses one that is too old.
        package = Path(self.get_ext_fullpath("torchqn._C")).resolve().parent
        options = [
            "-DTORCHQN_PYTHON=ON",
            f"-DTORCH_ROOT={TORCH}",
            f"-DPython_EXECUTABLE={sys.executable}",
            *(f"-DTORCHQN_NVCC_FOLDER={own.parents[1]}" for own in nvcc_from_pypi()[:1]),
            *(["-G", "Ninja"] if shutil.which("ninja") else []),
            *shlex.split(os.environ.get("CMAKE_ARGS", "")),
        ]
        # Each compiler takes up to 2 GB, so MAX_JOBS limits them, as it does in torch's builds.
        jobs = os.environ.get("MAX_JOBS", str(min(os.cpu_count() or 1, 8)))
        # A fresh folder, because a cache from a build for another torch would be wrong.
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["cmake", "-S", ROOT, "-B", folder, *options], check=True)
            subprocess.run(["cmake", "--build", folder, "--parallel", jobs], check=True)
            for stale in ("lib", "include"):
                shutil.rmtree(package / stale, ignore_errors=True)
            subprocess.run(
                ["cmake", "--install", folder, "--strip", "--prefix", package], check=True
            )


def version() -> str:
    project = re.search(r"project\(torchqn VERSION (\S+)", (ROOT / "CMakeLists.txt").read_text())
    assert project is not None
    # Wheels for several versions of torch must differ in name on a release page.
    is_labelled = os.environ.get("TORCHQN_LABEL_WITH_TORCH") == "1"
    return project[1] + (
        f"+torch{installed_torch.minor_version(TORCH)}" if TORCH and is_labelled else ""
    )


setup(
    version=version(),
    # With any limit on its version, pip would replace a torch outside it, also for a wheel from its
    # cache. The import checks the version instead.
    install_requires=["torch"],
    ext_modules=[Extension("torchqn._C", sources=[])],
    cmdclass={"build_ext": CMakeBuild},
)
