#pragma once

#include <optional>
#include <vector>

#include "model/fit/fit_assessment.h"
#include "vectors/vector_space.h"

namespace torchqn::detail {

/// The undamped models of some fits, on the host in float64. Each tensor has a row for each fit. A
/// single fit is a batch of one.
struct LinearFits {
  /// With such a triangle T, a model at a step d is |T (d, 1)|^2 + 2 q'd plus a constant.
  Tensor triangles;
  /// q
  Tensor slopes;
  Tensor points;
  /// By a bound, or by the closure.
  Tensor is_held;
  /// A masked entry is no observation: its residual and its row of J are both zero.
  Tensor observations;
  Tensor sums_of_squares;
  /// For each value, its machine epsilon or that of the residuals, whichever is coarser.
  std::vector<double> epsilons;
  /// The error of a column that comes from differences, as a share of the column.
  double column_error = 0;
};

/// Where the models have their minima, and how well the residuals determine those.
class FitAnalysis {
 public:
  /// It holds the values that are coarser than `epsilon` too.
  explicit FitAnalysis(LinearFits fits, double epsilon = 1);

  [[nodiscard]] const LinearFits& fits() const { return fits_; }

  struct Finding {
    /// Empty if the values that the residuals depend on are not determined.
    std::optional<FitAssessment> assessment;
    /// One that is free and not determined, or on which the residuals do not depend.
    std::optional<int64_t> undetermined_value;
    double free_values = 0;
    bool may_have_weak_direction = false;
    /// Whether the values' effects on the residuals cancel to a small part of each, at a point that
    /// the model cannot show to be a minimum.
    bool is_cancelling = false;
  };
  /// For one fit that has been analysed by other means. It has no steps and no matrices.
  FitAnalysis(LinearFits fit, const Finding& finding) : fits_(std::move(fit)), findings_{finding} {}
  [[nodiscard]] const std::vector<Finding>& findings() const { return findings_; }

  /// To the minima. They mean nothing where there is no assessment.
  [[nodiscard]] Tensor steps() const;
  /// J'J + D, with an infinite curvature for a value that is held.
  [[nodiscard]] Tensor matrices() const;
  /// Their inverses. They are NaN for a fit that has an undetermined value.
  [[nodiscard]] Tensor inverses() const;

 private:
  void factor(const Tensor& is_chosen);
  [[nodiscard]] Finding finding_of(int64_t fit, const Tensor& is_used, double epsilon) const;

  LinearFits fits_;
  /// R, the part of each triangle that J gives, and the lengths of its columns.
  Tensor factors_;
  Tensor lengths_;
  /// R^-1 for the values that move, and zero for the others. Then the diagonal of its square.
  Tensor roots_;
  Tensor variances_;
  /// Half the gradient, times the transpose of that. Its square is what the step gains.
  Tensor in_span_;
  std::vector<Finding> findings_;
};

}  // namespace torchqn::detail
