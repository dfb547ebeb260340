"""``python -m torchqn``: how this copy was built, and what it uses on this machine."""

import torch

from ._extension import cmake_prefix_path, native


def main() -> None:
    version, built_for, cpu_kernel, architectures = native.build_info()
    cuda_kernels = (
        f"built, for architectures {architectures}"
        if architectures
        else "not built; GPU tensors use the portable operators"
    )
    print(f"torchqn:       {version}")
    print(f"torch:         {torch.__version__} (built against {built_for})")
    print(f"CPU kernel:    {cpu_kernel}, on {torch.get_num_threads()} threads")
    print(f"CUDA kernels:  {cuda_kernels}")
    print(f"CUDA devices:  {torch.cuda.device_count()}")
    print(f"CMake prefix:  {cmake_prefix_path}")


if __name__ == "__main__":
    main()
