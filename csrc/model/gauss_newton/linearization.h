#pragma once

#include "objective/objective.h"
#include "residuals/jacobian/jacobian.h"

namespace torchqn::detail {

/// The objective near a point, as |r + Jd|^2 + 2 q'd + d'Dd plus a constant, with D diagonal.
///
/// Each rank has its own rows of r and J, and the whole of every vector of parameters. All are in
/// the wide dtype. On several ranks, all must call each function together.
class Linearization {
 public:
  /// At the point of the objective's last evaluation. It throws if the loss is no sum of squares,
  /// or if J and the matrices of a step would pass `max_bytes`.
  Linearization(const Objective& objective, const Point& point, int64_t max_bytes);

  [[nodiscard]] const Layout& layout() const { return residuals_->leaves().layout(); }
  [[nodiscard]] const Jacobian& jacobian() const { return *jacobian_; }
  /// This rank's squares, for what else they know of the loss.
  [[nodiscard]] const Residuals& squares() const { return *residuals_; }
  [[nodiscard]] const Tensor& point() const { return point_; }
  /// Whether the weights on some rank depend on the residuals.
  [[nodiscard]] bool is_robust() const { return is_robust_; }
  /// Over all ranks.
  [[nodiscard]] int64_t all_rows() const { return first_rows_.back(); }

  [[nodiscard]] const Tensor& residuals() const { return values_; }
  /// r at the point of a later evaluation. Undefined if its squares have other shapes.
  [[nodiscard]] Tensor residuals_of(const Objective& objective) const;

  /// q, and the diagonal of D. They hold weight decay and the penalties on the parameters.
  [[nodiscard]] const Tensor& penalty_slopes() const { return slopes_; }
  [[nodiscard]] const Tensor& penalty_curvatures() const { return curvatures_; }
  [[nodiscard]] bool has_penalty() const { return has_penalty_; }

  /// Sums over the ranks, in place.
  [[nodiscard]] Tensor summed(Tensor values) const;
  /// The rows of all ranks, one after another, and the inverse of that.
  [[nodiscard]] Tensor gathered(const Tensor& rows) const;
  [[nodiscard]] Tensor own_rows(const Tensor& all) const;

 private:
  const Collectives& collectives_;
  std::unique_ptr<Residuals> residuals_;
  std::unique_ptr<Jacobian> jacobian_;
  /// Of each rank, and then their total.
  std::vector<int64_t> first_rows_ = {0};
  Tensor point_;
  Tensor values_;
  Tensor slopes_;
  Tensor curvatures_;
  bool has_penalty_ = false;
  bool is_robust_ = false;
};

}  // namespace torchqn::detail
