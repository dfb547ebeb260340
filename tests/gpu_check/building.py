"""Makes a small folder with the package and the C++ programs, or checks one made elsewhere."""

import hashlib
import json
import os
import shlex
import shutil
import sys

from running import ROOT, PartError

RECORD = "build.json"


def digest_of_sources():
    digest = hashlib.sha256()
    patterns = "csrc/**/*.*", "include/**/*.h", "torch_ext/**/*.py"
    for path in sorted(path for pattern in patterns for path in ROOT.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def record_of(machine):
    try:
        return json.loads((machine.build / RECORD).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def obstacle_of(machine):
    """Why the build cannot be used here, or None."""
    record = record_of(machine)
    if record is None:
        return f"{machine.build} holds no finished build, which `--only build` makes"
    for name, own in machine.versions.items():
        if record.get(name) != own:
            return f"the build is for {name} {record.get(name)}, and this machine has {own}"
    for name, size in record.get("files", {}).items():
        path = machine.build / name
        if not path.is_file() or path.stat().st_size != size:
            return f"{path} is missing or cut short. Copy the whole folder again"
    return None


def write_record(machine):
    files = (path for path in machine.build.rglob("*") if "__pycache__" not in path.parts)
    sizes = {
        str(path.relative_to(machine.build)): path.stat().st_size
        for path in files
        if path.is_file() and path.name != RECORD
    }
    record = {**machine.versions, "sources": digest_of_sources(), "files": sizes}
    (machine.build / RECORD).write_text(json.dumps(record), encoding="utf-8")


def describe(machine, log):
    output = log.require("the import", sys.executable, "-m", "torchqn")
    kernels = next(own for own in output.splitlines() if own.startswith("CUDA kernels:"))
    kernels = kernels.partition(":")[2].strip()
    if machine.has_gpu and not kernels.startswith("built"):
        raise PartError("it has no CUDA kernels. Set TORCH_CUDA_ARCH_LIST where it is made")
    size = sum(record_of(machine)["files"].values())
    return f"{size / 1e6:.0f} MB in {machine.build}; CUDA kernels {kernels}"


def take_prebuilt(machine, log):
    if obstacle := obstacle_of(machine):
        raise PartError(obstacle)
    is_current = record_of(machine)["sources"] == digest_of_sources()
    age = "" if is_current else "; MADE FROM OTHER SOURCES than this checkout's"
    return "passed", f"made beforehand; {describe(machine, log)}{age}"


def empty_the_folder(folder):
    """Only what an earlier build has put there is removed."""
    marker = folder / "torchqn_build"
    if folder.exists() and any(folder.iterdir()) and not marker.exists():
        raise PartError(f"{folder} has other files in it. Name a new folder with --build")
    (folder / RECORD).unlink(missing_ok=True)
    for own in ("torchqn", "bin"):
        shutil.rmtree(folder / own, ignore_errors=True)
    (folder / "bin").mkdir(parents=True)
    marker.touch()


def build(machine, log):
    package = machine.build / "torchqn"
    # A folder for each torch, since CMake's cache for another would be wrong.
    key = hashlib.sha256(f"{machine.torch_folder} {machine.description}".encode()).hexdigest()
    work = ROOT / "build/gpu-check-work" / key[:12]
    jobs = os.environ.get("MAX_JOBS", machine.cores)
    path = log.environment["PATH"]
    common = [
        f"-DTORCH_ROOT={machine.torch_folder}",
        *(["-G", "Ninja"] if shutil.which("ninja", path=path) else []),
        *shlex.split(os.environ.get("CMAKE_ARGS", "")),
    ]

    def compile_target(folder, target):
        command = "cmake", "--build", folder, "--parallel", jobs, "--target", target
        log.require(f"compiling {target}", *command)

    def keep_program(path):
        log.require("strip", "strip", "-o", machine.build / "bin" / path.name, path)

    if not shutil.which("cmake", path=path):
        raise PartError("CMake is not installed. Bring a build made elsewhere, with --prebuilt")
    empty_the_folder(machine.build)
    # A quiet fallback to the portable operators would leave nothing to check.
    wants_kernels = machine.has_gpu or os.environ.get("TORCH_CUDA_ARCH_LIST")
    options = [
        f"-DPython_EXECUTABLE={sys.executable}",
        f"-DTORCHQN_CUDA={'ON' if wants_kernels else 'OFF'}",
        "-DFETCHCONTENT_FULLY_DISCONNECTED=ON",
        *(f"-DTORCHQN_{name}=ON" for name in ("PYTHON", "CUDA_TESTS", "ALL_CPUS")),
    ]
    log.require("configuring", "cmake", "-S", ROOT, "-B", work, *options, *common)
    compile_target(work, "torchqn_python")
    compiled = shutil.ignore_patterns("*.so", "__pycache__", "include", "lib")
    shutil.copytree(ROOT / "torch_ext/torchqn", package, ignore=compiled)
    log.require("installing", "cmake", "--install", work, "--strip", "--prefix", package)
    # From here on, the parts in Python can run even if a C++ program does not compile.
    write_record(machine)

    compile_target(work, "torchqn_cuda_tests")
    keep_program(work / "tests/cpp/cuda/torchqn_cuda_tests")
    examples = work / "examples"
    found_in = f"-Dtorchqn_DIR={package / 'lib/cmake/torchqn'}"
    log.require("configuring", "cmake", "-S", "examples/cpp", "-B", examples, found_in, *common)
    compile_target(examples, "deep_network")
    keep_program(examples / "deep_network")
    write_record(machine)
    return "passed", f"from source; {describe(machine, log)}"
