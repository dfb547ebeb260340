// A second look, on the host, at the few fits of a batch that their normal equations leave in
// doubt. It gives them what a single fit gets: a factorisation of J itself, and the test for a
// plateau.
#pragma once

#include "batch/batch_state.h"
#include "batch/problem_queue.h"

namespace torchqn::detail::batch {

struct Review {
  /// The fits that ended on a plateau, and those with a parameter that has no effect anywhere.
  std::vector<int64_t> on_plateaus;
  std::vector<int64_t> partly_flat;
  /// The fits whose J'J has lost too many digits, and its inverse for each, in chunks.
  std::vector<Tensor> problems;
  std::vector<Tensor> inverses;
};

/// It changes the points, the matrices and the statuses of such fits.
Review review_fits(BatchState& state, Evaluator& evaluator, ProblemQueue& queue,
                   const BatchOptions& options, int64_t chunk);

}  // namespace torchqn::detail::batch
