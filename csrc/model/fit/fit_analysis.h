#pragma once

#include "model/gauss_newton/linearized_loss.h"
#include "model/model.h"

namespace torchqn::detail {

/// A run is judged by such an analysis up to this many values. Beyond that, one costs many steps.
constexpr int64_t kMostAssessedValues = 500;

/// The undamped model of a fit, factored so that units and rank can be read from it. It is small,
/// and is worked on the host in float64. On several ranks, all must make it together.
class FitAnalysis {
 public:
  /// The rows of J are multiplied by `row_factors`, unless that is undefined.
  explicit FitAnalysis(const LinearizedLoss& loss, const Tensor& row_factors = {});

  /// Which of this rank's rows are observations. A masked entry is none: its residual and its row
  /// of J are both zero.
  [[nodiscard]] const Tensor& is_observed() const { return is_observed_; }
  /// Over all ranks, with the direct measurements of parameters.
  [[nodiscard]] double observations() const { return observations_; }
  [[nodiscard]] double sum_of_squares() const { return sum_of_squares_; }
  /// The values that are neither held nor pressed against a bound.
  [[nodiscard]] Tensor is_free() const { return ~is_held_; }

  /// Whether a parameter or all the residuals are narrower than float64.
  [[nodiscard]] bool has_narrow_dtypes() const {
    return epsilons_.clamp_min(residual_epsilon_).gt(epsilon_of(at::kDouble)).any().item<bool>();
  }

  /// Empty if the values that the residuals depend on are not determined. It holds those that are
  /// coarser than `epsilon`.
  [[nodiscard]] std::optional<FitMinimum> assess(double epsilon) const;

  /// Whether the values' effects on the residuals cancel to a small part of each, at a point that
  /// the model cannot show to be a minimum.
  [[nodiscard]] bool is_cancelling() const;

  /// J'J + D
  [[nodiscard]] Tensor matrix() const { return triangle_.t().mm(triangle_); }
  /// (J'J + D)^-1 for the free values, and zero for the others. It throws if they are not
  /// determined.
  [[nodiscard]] Tensor inverse() const;

 private:
  /// With its chosen columns scaled to a length of 1, J is some orthonormal matrix times these.
  struct Factors {
    Tensor columns;
    Tensor left;
    Tensor values;
    Tensor right;
    /// The value that has most of a direction which is lost in rounding, if there is one.
    std::optional<int64_t> undetermined;
  };
  [[nodiscard]] Factors factor(const Tensor& is_chosen) const;

  const VectorSpace& space_;
  Tensor is_observed_;
  double observations_ = 0;
  double sum_of_squares_ = 0;
  /// R and z, such that the model is |Rd + z|^2 + 2 q'd plus a constant, and q.
  Tensor triangle_;
  Tensor projected_;
  Tensor slopes_;
  /// For each value: the length of its column, itself, its machine epsilon, and whether it is held.
  Tensor lengths_;
  Tensor point_;
  Tensor epsilons_;
  Tensor is_held_;
  double residual_epsilon_;
  const Differences* differences_;
};

/// A number for each parameter, repeated for each of its values, on the host.
Tensor for_each_value(const Layout& layout, const std::function<double(size_t)>& number);
/// By a bound, or by the closure on any rank. It is on the host.
Tensor held_values(const LinearizedLoss& loss);

}  // namespace torchqn::detail
