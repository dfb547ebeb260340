#pragma once

#include <torchqn/minimize_batch.h>

#include "batch/display.h"
#include "batch/engine.h"

namespace torchqn::detail::batch {

/// What Python, or a test, does in its own way.
struct Host {
  Write write = write_to_standard_error;
  std::optional<Engine> engine = std::nullopt;
};

TORCHQN_API BatchResult solve(const BatchFunction& fun, const at::Tensor& x0,
                              at::TensorList batch_args, const BatchOptions& options,
                              const Host& host);

}  // namespace torchqn::detail::batch
