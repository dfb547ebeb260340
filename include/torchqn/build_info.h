#pragma once

#include <torchqn/api.h>

#include <string>

namespace torchqn {

/// How the library was built, and what it has chosen for this machine.
struct BuildInfo {
  /// Of torchqn.
  std::string version;
  /// The version of torch that it was compiled against.
  std::string torch_version;
  /// "avx512", "avx2", "neon", "baseline" or "portable".
  std::string cpu_kernel;
  /// The architectures of the CUDA kernels, or empty if they were not built.
  std::string cuda_architectures;
};

/// What `python -m torchqn` prints.
TORCHQN_API BuildInfo build_info();

}  // namespace torchqn
