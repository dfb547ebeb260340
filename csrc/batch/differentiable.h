#pragma once

#include <torchqn/minimize_batch.h>

namespace torchqn::detail {

/// Gives `x` and `fun` of a batch's result their graphs. It calls the function once, on all rows.
void make_differentiable(BatchResult& result, const BatchFunction& fun, at::TensorList batch_args,
                         const BatchOptions& options);

}  // namespace torchqn::detail
