#include <torch/version.h>
#include <torchqn/build_info.h>

#include "ops/cpu/variants.h"

namespace torchqn {

BuildInfo build_info() {
  return {.version = TORCHQN_VERSION,
          .torch_version = TORCH_VERSION,
          .cpu_kernel = std::string(ops::cpu::wants_portable() ? "portable"
                                                               : ops::cpu::active_variant().name),
          .cuda_architectures = TORCHQN_CUDA_ARCHITECTURES};
}

}  // namespace torchqn
