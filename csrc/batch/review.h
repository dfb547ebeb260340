// A second look, on the host, at the fits of a batch that their normal equations leave in doubt. It
// gives them what a single fit gets: a factorisation of J itself, and the test for a plateau.
#pragma once

#include "batch/batch_state.h"
#include "batch/error_bars.h"
#include "batch/problem_queue.h"

namespace torchqn::detail::batch {

struct Review {
  /// The fits that ended on a plateau, and those with a parameter that has no effect anywhere.
  std::vector<int64_t> on_plateaus;
  std::vector<int64_t> partly_flat;
  std::optional<BatchSource::Squares> squares;
};

/// It changes the points and the statuses of such fits, and evaluates `chunk` at a time.
Review review_fits(BatchState& state, Evaluator& evaluator, ProblemQueue& queue,
                   const BatchOptions& options, int64_t chunk);

}  // namespace torchqn::detail::batch
