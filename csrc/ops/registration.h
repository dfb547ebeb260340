#pragma once

#include <torch/library.h>

namespace torchqn::ops {

/// Registers the static members of `Implementation` as the kernels of one dispatch key.
template <class Implementation>
void register_kernels(torch::Library& library) {
  library.impl("gather", TORCH_FN(Implementation::gather));
  library.impl("scatter", TORCH_FN(Implementation::scatter));
  library.impl("advance", TORCH_FN(Implementation::advance));
  library.impl("dots", TORCH_FN(Implementation::dots));
  library.impl("store_pair", TORCH_FN(Implementation::store_pair));
  library.impl("combine", TORCH_FN(Implementation::combine));
  library.impl("extend", TORCH_FN(Implementation::extend));
  library.impl("dense_product", TORCH_FN(Implementation::dense_product));
  library.impl("dense_update", TORCH_FN(Implementation::dense_update));
}

}  // namespace torchqn::ops
