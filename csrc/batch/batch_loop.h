#pragma once

#include <torchqn/minimize_batch.h>

#include "batch/display.h"
#include "batch/engine.h"

namespace torchqn::detail::batch {

/// `minimize_batch`, for a caller that has a standard error or an engine of its own.
TORCHQN_API BatchResult solve(const BatchFunction& fun, const at::Tensor& x0,
                              at::TensorList batch_args, const BatchOptions& options,
                              const Write& write, std::optional<Engine> engine = std::nullopt);

}  // namespace torchqn::detail::batch
