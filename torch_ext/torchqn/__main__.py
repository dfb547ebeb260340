"""``python -m torchqn``: how this copy was built, and what it uses on this machine."""

import argparse
import sys
from collections.abc import Sequence

import torch

from ._check import command
from ._core.extension import cmake_prefix_path, native


def description() -> str:
    version, built_for, cpu_kernel, architectures = native.build_info()
    cuda_kernels = (
        f"built, for architectures {architectures}"
        if architectures
        else "not built; GPU tensors use the portable operators"
    )
    return (
        f"torchqn:       {version}\n"
        f"torch:         {torch.__version__} (built against {built_for})\n"
        f"CPU kernel:    {cpu_kernel}, on {torch.get_num_threads()} threads\n"
        f"CUDA kernels:  {cuda_kernels}\n"
        f"CUDA devices:  {torch.cuda.device_count()}\n"
        f"CMake prefix:  {cmake_prefix_path}"
    )


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise argparse.ArgumentTypeError(f"cannot use {name!r}: {error}") from error


def main(words: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser("python -m torchqn", description="Describes this build.")
    check = parser.add_subparsers(dest="command").add_parser(
        "check", help="test the operators and the optimizers on a device, and time an iteration"
    )
    check.add_argument("--device", type=_device, default="cpu", help="such as cuda; cpu by default")
    arguments = parser.parse_args(words)
    if arguments.command == "check":
        return 0 if command.run(arguments.device, description()) else 1
    print(description())
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
