// Error bars from a function and a point alone, whatever method has found that. A single problem is
// a batch of one.
#pragma once

#include <torchqn/minimize.h>
#include <torchqn/minimize_batch.h>

#include "inference/fit_errors.h"

namespace torchqn::detail {

/// What a batch's result keeps for its error bars.
struct BatchSource {
  /// What the kernel of LevenbergMarquardt leaves for plain squares, so that those need no further
  /// call.
  struct Squares {
    Tensor inverses;
    /// The estimates of the noise.
    Tensor variances;
    int64_t far_from_minimum = 0;
    /// If the function has returned the residuals, its loss is chi-square as it stands.
    bool are_returned = false;
  };

  BatchFunction fun;
  std::vector<Tensor> batch_args;
  BatchOptions options;
  std::optional<Squares> squares = std::nullopt;
};

/// For the rows that have converged. It warns of those whose data contradict the reading of the
/// loss.
TORCHQN_API FitErrors errors_of(const BatchResult& result, const ErrorOptions& options);
/// It throws where a batch's row would get NaN.
TORCHQN_API FitErrors errors_of(const MinimizeResult& result, const ErrorOptions& options);

}  // namespace torchqn::detail
