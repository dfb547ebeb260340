// A second look, on the host, at the fits of a batch that their normal equations leave in doubt. It
// gives them what a single fit gets: a factorisation of J itself, and the test for a plateau. The
// error bars of a robust loss need a look at every fit.
#pragma once

#include "batch/batch_state.h"
#include "batch/problem_queue.h"
#include "inference/fit_errors.h"

namespace torchqn::detail {

struct BatchErrors : FitErrors {
  /// The number of fits that ended too far from their minima for their error bars.
  int64_t far_from_minimum = 0;
};

}  // namespace torchqn::detail

namespace torchqn::detail::batch {

struct Review {
  /// The fits that ended on a plateau, and those with a parameter that has no effect anywhere.
  std::vector<int64_t> on_plateaus;
  std::vector<int64_t> partly_flat;
  BatchErrors errors;
};

/// It changes the points and the statuses of such fits, and evaluates `chunk` at a time.
Review review_fits(BatchState& state, Evaluator& evaluator, ProblemQueue& queue,
                   const BatchOptions& options, int64_t chunk);

}  // namespace torchqn::detail::batch
