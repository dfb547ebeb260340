// What the squares of a loss say of the data, for its error bars. In a batch, each tensor has the
// problems first.
#pragma once

#include "residuals/loss/weighted_squares.h"

namespace torchqn::detail {

/// The places of some sums over the observations, which can be added over terms and over ranks.
enum SquareSum : std::uint8_t {
  /// With psi the derivative of a robust loss: psi^2, psi' and its square, in units of the nominal
  /// weight.
  kSquaredInfluences,
  kSlopes,
  kSquaredSlopes,
  /// It is zero for plain squares.
  kDeparture,
  /// Each of these two is the first of three: the count, the sum, and the sum of the logarithms.
  kWeights,
  kSumOfWeights,
  kSumOfLogWeights,
  kPrecisions,
};

/// The weights that the differences between a model and its data have in the loss. A term (r / s)^2
/// and a term r^2 / s^2 have other residuals, but both give 1 / s^2.
class Precisions {
 public:
  /// For a residual with its graph. Undefined weights are 1.
  void add(const Tensor& residual, const Tensor& weights);
  /// The three sums of each problem, for weights that are multiplied by `factor`.
  [[nodiscard]] Tensor sums(int64_t problems, double factor) const;

 private:
  void follow(const Edge& edge, const Tensor& roots);

  std::vector<Tensor> weights_;
};

/// All the sums before the precisions, along the last dimension.
Tensor sums_of(const WeightedSquares& squares, const Tensor& is_observed);

/// Where the parts of the residuals lie that may be penalties: those with at most an entry for each
/// value.
class PossiblePenalties {
 public:
  /// For a residual with its graph, whose entries come next.
  void add(const Tensor& residual, int64_t problems, int64_t values);
  /// Takes a part out of the observations if `is_like_penalty` holds for all of its entries.
  void remove_from(const Tensor& is_observed, const std::function<Tensor()>& is_like_penalty) const;
  [[nodiscard]] bool is_empty() const { return parts_.empty(); }

 private:
  std::vector<std::pair<int64_t, int64_t>> parts_;
  int64_t entries_ = 0;
};

/// Whether a residual is a multiple of a parameter, given that multiple, which is Jx.
inline Tensor is_multiple(const Tensor& residuals, const Tensor& images, double epsilon) {
  return residuals.sub(images).abs().le(residuals.abs().mul(16 * epsilon));
}
/// For rows of J with so many entries, whether each has one at most, and its residual is that times
/// the parameter.
inline Tensor is_like_penalty(const Tensor& entries, const Tensor& residuals, const Tensor& images,
                              double epsilon) {
  return is_multiple(residuals, images, epsilon).logical_and(entries.le(1));
}

}  // namespace torchqn::detail
