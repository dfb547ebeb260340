#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// The exact Hessians H of independent problems, restricted to their free values. Each vector has a
/// row for each problem.
class ProblemHessians {
 public:
  /// `gradients` has its graph from `x`, which has the problems first.
  ProblemHessians(Tensor gradients, Tensor x, Tensor is_held);

  /// With the rows and columns of the held values too.
  [[nodiscard]] Tensor times(const Tensor& vectors) const;

  struct Solution {
    /// Zero for the held values.
    Tensor vectors;
    /// For each problem, whether H is not positive in some direction that its right side has a part
    /// in.
    Tensor has_failed;
  };
  /// A right side of zero always has the solution zero.
  Solution solve(const Tensor& targets);

 private:
  /// What is left of the gradient, over the point's size. Along a curved valley of minima, as that
  /// of a product a b, the curvature is not zero but about as small as this.
  [[nodiscard]] Tensor distance_for(const Tensor& scales) const;
  Solution by_factors(const Tensor& targets);
  [[nodiscard]] Solution by_conjugate_gradients(const Tensor& targets) const;

  Tensor gradients_;
  Tensor x_;
  Tensor is_held_;
  double epsilon_;
  /// H with a diagonal of ones, and the scales that have given it that. They are found once.
  Tensor matrices_;
  Tensor scales_;
};

}  // namespace torchqn::detail
