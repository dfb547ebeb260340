#pragma once

#include "residuals/loss/squares.h"

namespace torchqn::detail {

/// How the entries of one square enter the loss. All are in the shape of its residual.
struct Weighting {
  /// The derivative of the loss by the square of each entry, whatever sums, means, factors and
  /// monotone functions lie between.
  Tensor weights = {};
  /// These two are for a robust loss, and are undefined if the weights are constants. The first is
  /// the loss's second derivative by an entry, over the one that its weight gives. It is NaN if the
  /// loss is no sum over the entries.
  Tensor curvature_ratios = {};
  /// The weight that the entry would have if it were small.
  Tensor nominal_weights = {};
  /// Whether the loss is known to be these squares plus a constant.
  bool is_constant = true;
};

/// The first dimension of a tensor that has an index for each of several problems, if there is one.
std::optional<int64_t> dimension_of_problems(const Tensor& tensor, int64_t problems);

/// Whether most problems have a negative weight. One that has bad data must not decide for all.
bool is_mostly_negative(const Tensor& weights, int64_t problems);

/// For the commonest loss, which is a sum or a mean of one square and needs no pass. Empty for any
/// other.
std::optional<Weighting> plain_weighting(const Square& square, const Edge& root,
                                         const SquareSearch& search);

/// For the part of a loss that is the tensor at `root`, times `seed`.
std::vector<Weighting> weightings_of(const std::vector<Square>& squares, const Edge& root,
                                     const Tensor& seed, const SquareSearch& search);

}  // namespace torchqn::detail
