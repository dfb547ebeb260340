// Newton's model of any smooth loss. With few values it costs a few gradients, and needs no reading
// of the loss at all. So it stands in wherever there is no Gauss-Newton matrix, or only a costly
// one.
#pragma once

#include "graph/leaves.h"

namespace torchqn::detail {

/// The Hessian takes a backward pass for each value. Beyond this many, a single fit is refused.
constexpr int64_t kMostValuesOfNewton = 200;

/// Error bars take it only once, and so can afford more.
constexpr int64_t kMostValuesOfHessian = 2000;

/// In the wide dtype, with a row for each problem.
struct ExactModel {
  /// Of a loss for each problem, times `factor`. It throws if they have no second derivative.
  /// Passes that are made together are faster, but round with the number of problems.
  static ExactModel of(const Tensor& losses, const Leaves& leaves, double factor,
                       bool joins_passes);

  Tensor gradients;
  Tensor hessians;
};

/// For symmetric matrices A, roots R such that R'R is A wherever that is positive semidefinite. A
/// negative eigenvalue counts by its size, so that a step goes downhill along it (Greenstadt 1967).
Tensor roots_of_magnitudes(const Tensor& matrices);

}  // namespace torchqn::detail
