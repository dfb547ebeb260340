#pragma once

#include "model/gauss_newton/linearization.h"
#include "residuals/jacobian/forms/factored_jacobian.h"

namespace torchqn::detail {

/// A = JW for a positive diagonal W, and its products. They can take long, so they listen for an
/// interruption, and what one rank throws ends them on all. All ranks must call each together.
class ScaledJacobian {
 public:
  /// `scales` is the diagonal of W, or undefined for the identity.
  ScaledJacobian(const Linearization& linear, Tensor scales, std::function<void()> poll)
      : linear_(linear), scales_(std::move(scales)), poll_(std::move(poll)) {}

  [[nodiscard]] const Linearization& linear() const { return linear_; }
  [[nodiscard]] const Tensor& scales() const { return scales_; }
  /// W times a whole vector, or times each row of a matrix.
  [[nodiscard]] Tensor scaled(const Tensor& vectors) const;

  [[nodiscard]] Tensor times(const Tensor& vector) const;
  /// Over all ranks.
  [[nodiscard]] Tensor transposed_times(const Tensor& vector) const;

  /// The inner products of some vectors with this rank's rows of J, as [vectors, rows]. The vectors
  /// have one part for each parameter, as if they were rows of J too. If that part is in factors,
  /// all of J's for the parameter must be.
  [[nodiscard]] Tensor products_with_rows(const std::vector<JacobianPart>& vectors) const;
  /// A times each row of a matrix, as rows.
  [[nodiscard]] Tensor times_each(const Tensor& vectors) const;

 private:
  void share_failure(const std::function<void()>& work) const;

  const Linearization& linear_;
  Tensor scales_;
  std::function<void()> poll_;
};

}  // namespace torchqn::detail
