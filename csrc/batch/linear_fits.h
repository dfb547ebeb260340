#pragma once

#include "batch/evaluator.h"
#include "model/fit/fit_analysis.h"

namespace torchqn::detail::batch {

/// The models of some of a batch's fits, in the form that a single fit shares. All is on the host.
struct LinearizedFits {
  /// `own_rows` brings these fits' rows of one of the evaluation's tensors to the host.
  static LinearizedFits of(const Evaluator::Result& evaluation,
                           const std::function<Tensor(const Tensor&)>& own_rows,
                           const Tensor& points, const Tensor& lower, const Tensor& upper,
                           double epsilon);

  /// Under a robust loss, J has the nominal weights if the evaluation has those.
  FitAnalysis analysis;
  Tensor losses;
  Tensor gradients;
  /// With the penalties.
  Tensor all_squares;
  /// Those of `sums_of`.
  Tensor sums;
};

}  // namespace torchqn::detail::batch
