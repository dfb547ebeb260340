#pragma once

#include "batch/review.h"

namespace torchqn::detail::batch {

/// What the fits of a batch that has ended leave for their covariance. A robust loss
/// is evaluated once more for that, `chunk` problems at a time.
BatchFits fits_of(const BatchState& state, Evaluator& evaluator, const Review& review,
                  int64_t chunk);

}  // namespace torchqn::detail::batch
