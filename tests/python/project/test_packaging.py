import email
import os
import re
import shutil
import subprocess
import sys
import tarfile
import venv
from pathlib import Path

import pytest
import torch

import torchqn
from project_files import ROOT

pytestmark = pytest.mark.slow

MINOR = ".".join(torch.__version__.split(".")[:2])


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False, **options
    )


def test_another_minor_version_of_torch_is_an_import_error_with_the_fix():
    error = python("import torch; torch.__version__ = '2.99.0'; import torchqn").stderr
    assert (
        f"ImportError: torchqn was built for torch {MINOR}, but torch 2.99.0 is installed" in error
    )
    assert "pip install --force-reinstall --no-deps" in error


def test_the_package_describes_its_build():
    output = subprocess.check_output(
        [sys.executable, "-m", "torchqn"],
        env={**os.environ, "TORCHQN_CPU_KERNEL": "baseline"},
        text=True,
    )
    facts = dict(line.split(":", 1) for line in output.splitlines())
    assert (facts["torchqn"].strip(), facts["CPU kernel"].split()[0]) == (
        torchqn.__version__,
        "baseline,",
    )
    assert os.environ.get("TORCHQN_CUDA") != "ON" or facts["CUDA kernels"].strip().startswith(
        "built"
    )


@pytest.mark.skipif(not (ROOT / "setup.py").exists(), reason="needs the source tree")
def test_the_backend_asks_for_no_torch_and_the_package_accepts_any(tmp_path):
    code = f"""
import sys; sys.path.insert(0, "build_support")
import torchqn_backend as backend
assert not [own for own in backend.get_requires_for_build_wheel() if "torch" in own]
backend.build_sdist({str(tmp_path)!r})
"""
    result = python(code, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
        metadata = email.message_from_binary_file(
            archive.extractfile(f"torchqn-{torchqn.__version__}/PKG-INFO")
        )
    assert [own for own in metadata.get_all("Requires-Dist") if "extra" not in own] == ["torch"]
    needed = {
        str(path.relative_to(ROOT))
        for folder in ("cmake", "csrc", "include")
        for path in (ROOT / folder).rglob("*.*")
    }
    assert needed | {"CMakeLists.txt", "build_support/torchqn_backend.py"} <= names
    assert not [name for name in names if name.endswith(".so")]


@pytest.mark.parametrize("records_its_maker", [True, False])
def test_a_build_in_pips_own_virtual_environment_finds_the_users_torch(tmp_path, records_its_maker):
    folder = tmp_path / "pip-build-env-0"
    venv.create(folder, symlinks=True)
    if not records_its_maker:
        settings = folder / "pyvenv.cfg"
        settings.write_text(re.sub("command = .*", "", settings.read_text()))
    build = [str(folder / "bin/python"), "-c", "import installed_torch as own; print(own.find())"]
    result = python(
        f"import subprocess; subprocess.run({build})",
        cwd=ROOT / "build_support",
        env={"PATH": str(folder / "bin")},
    )
    assert result.stdout.strip() == str(Path(torch.__file__).parent), result.stderr


@pytest.mark.parametrize(
    ("variables", "cuda", "is_asked"),
    [
        ({}, "'13.0'", False),
        ({"TORCH_CUDA_ARCH_LIST": "8.0"}, "'13.0'", True),
        ({"TORCH_CUDA_ARCH_LIST": "8.0"}, "'12.8'", False),
        ({"TORCH_CUDA_ARCH_LIST": "8.0", "TORCHQN_CUDA": "OFF"}, "'13.0'", False),
        ({"TORCHQN_CUDA": "ON"}, "None", True),
    ],
)
def test_the_backend_asks_for_nvcc_only_if_it_would_be_used(tmp_path, variables, cuda, is_asked):
    (tmp_path / "version.py").write_text(f"cuda: Optional[str] = {cuda}\n")
    result = python(
        "import torchqn_backend; print(torchqn_backend.get_requires_for_build_wheel())",
        cwd=ROOT / "build_support",
        env={"PATH": str(tmp_path), "TORCH_ROOT": str(tmp_path), **variables},
    )
    assert result.returncode == 0, result.stderr
    assert ("nvcc" in result.stdout) == is_asked


@pytest.mark.parametrize("home", ["lib/python3.12/site-packages/torch", "."], ids=["pip", "conda"])
def test_torchs_headers_are_found_in_its_package_or_in_the_environment(tmp_path, home):
    package = tmp_path / "lib/python3.12/site-packages/torch"
    header = tmp_path / home / "include/torch/headeronly/version.h"
    for folder in (package, header.parent):
        folder.mkdir(parents=True, exist_ok=True)
    (package / "version.py").touch()
    header.write_text("#define TORCH_VERSION_MAJOR 2\n#define TORCH_VERSION_MINOR 99\n")
    (tmp_path / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.22)
        project(search LANGUAGES NONE)
        include("{ROOT}/cmake/LibTorch.cmake")
        message(STATUS "${{torchqn_torch_version}} in ${{torchqn_torch_root}}")
    """)
    command = ["cmake", "-S", tmp_path, "-B", tmp_path / "build", f"-DTORCH_ROOT={package}"]
    assert f"-- 2.99 in {tmp_path / home}\n" in subprocess.check_output(command, text=True)


@pytest.mark.skipif(not shutil.which("readelf"), reason="needs readelf")
def test_the_binaries_need_no_cuda_library():
    binaries = list(Path(torchqn.cmake_prefix_path).rglob("*.so"))
    assert len(binaries) >= 2
    for binary in binaries:
        text = subprocess.check_output(["readelf", "--dynamic", binary], text=True)
        assert not re.findall(r"NEEDED.*cuda.*", text)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.parametrize(
    ("asked", "present", "chosen"),
    [
        ("", "", "7.5 8.0 9.0+PTX"),
        ("", "8.6 8.6 9.0", "8.6+PTX 9.0+PTX"),
        ("native", "8.9", "8.9+PTX"),
        ("Ampere;Hopper", "8.9", "8.0 8.6+PTX 9.0+PTX"),
        ("8.0 9.0a+PTX", "", "8.0 9.0+PTX"),
        ("Fermi", "", "'Fermi' is not like"),
    ],
)
def test_the_architectures_follow_the_list_or_the_gpus(tmp_path, asked, present, chosen):
    stand_in = tmp_path / "nvidia-smi"
    stand_in.write_text(f"#!/bin/sh\nprintf '%s\\n' {present}\n")
    stand_in.chmod(0o755)
    result = subprocess.run(
        ["cmake", "-DCMAKE_CUDA_COMPILER=nvcc", "-P", ROOT / "cmake/CudaArchitectures.cmake"],
        env={
            **os.environ,
            "TORCH_CUDA_ARCH_LIST": asked,
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
        },
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.stdout == f"-- {chosen}\n" or chosen in result.stderr
