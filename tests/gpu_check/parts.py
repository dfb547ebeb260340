"""The parts that use a build. Each returns its result and a line of details, or raises."""

import importlib.util
import os
import re
import shutil
import sys
from pathlib import Path

from running import PartError, last_line

NO_GPU = "there is no GPU"
# Of the C++ tests' program.
SKIPPED = 77


def on_device(machine, details):
    return details if machine.has_gpu else f"{details}, on the CPU; skipped on CUDA, as {NO_GPU}"


def check_command(machine, log):
    command = sys.executable, "-m", "torchqn", "check", "--device", machine.device
    output = log.require("torchqn check", *command)
    return "passed", on_device(machine, f"{output.count('| ok ')} results are right")


def cpp_tests(machine, log):
    code, output = log.run(machine.program("torchqn_cuda_tests"))
    if code == SKIPPED and not machine.has_gpu:
        return "skipped", NO_GPU
    if code != 0:
        raise PartError(f"exit code {code}: {last_line(output)}")
    return "passed", last_line(output)


def python_tests(machine, log):
    # Each worker takes memory on the GPU, and more than a few only queue for it.
    workers = ["--numprocesses", min(machine.cores, 6), "--dist", "loadgroup"]
    code, output = log.run(
        *(sys.executable, "-m", "pytest", "-m", "cuda", "--tb=short", "-p", "no:cacheprovider"),
        "--continue-on-collection-errors",
        *(workers if machine.has_gpu and importlib.util.find_spec("xdist") else []),
    )
    counts = re.sub(r", \d+ (deselected|warnings?)| in [\d.]+s.*", "", last_line(output))
    if code == 0 and not machine.has_gpu:
        return "skipped", f"{counts}, as {NO_GPU}"
    return "passed" if code == 0 and "passed" in counts else "FAILED", counts


def find_sanitizer():
    beside_nvcc = [Path(own).resolve().parent for own in [shutil.which("nvcc")] if own]
    folders = [*os.get_exec_path(), *map(str, beside_nvcc), "/usr/local/cuda/bin"]
    return shutil.which("compute-sanitizer", path=os.pathsep.join(folders))


def sanitizer(machine, log):
    if not machine.has_gpu:
        return "skipped", NO_GPU
    if not (program := find_sanitizer()):
        raise PartError("compute-sanitizer is neither on the path nor beside nvcc")
    # initcheck is left out. It would have to watch torch's kernels too, which write our inputs.
    failed = []
    for tool in (tools := ("memcheck", "synccheck", "racecheck")):
        code, _ = log.run(
            *(program, "--tool", tool, "--kernel-name", "kns=torchqn", "--error-exitcode", 1),
            *(machine.program("torchqn_cuda_tests"), "kernels"),
            # Within a block that torch has cached, a read beyond a tensor would go unseen.
            PYTORCH_NO_CUDA_MEMORY_CACHING="1",
        )
        failed += [tool] if code != 0 else []
    if failed:
        raise PartError(f"errors under {' and '.join(failed)}")
    return "passed", f"no errors under {', '.join(tools)}"


def main_job(machine, log):
    code, output = log.run(
        *(sys.executable, Path(__file__).with_name("main_job.py")),
        *(machine.device, machine.program("deep_network")),
        # The networks are small, and more threads would only wait for each other.
        OMP_NUM_THREADS=str(min(machine.cores, 4)),
    )
    return "passed" if code == 0 else "FAILED", on_device(machine, last_line(output))
