#pragma once

#include "residuals/loss/outer_hessian.h"

namespace torchqn::detail {

/// The Hessian of an outer function by its argument u, as the diagonal of eigenvalues in the
/// coordinates Tu. For a function that is a sum over the entries, T is the identity.
class OuterCurvature {
 public:
  /// It takes the last of the function's arguments at which that is convex, and throws if there is
  /// none. If the values are few, it also throws for large blocks, which cost more than Newton's
  /// model.
  OuterCurvature(const OuterFunction& function, bool has_few_values);

  /// The place of that among the arguments.
  [[nodiscard]] size_t argument() const { return argument_; }
  /// In float64, and never negative.
  [[nodiscard]] const Tensor& eigenvalues() const { return eigenvalues_; }

  /// Tu, with the graph of u.
  [[nodiscard]] Tensor coordinates_of(const Tensor& outputs) const;
  /// From a gradient by u to one by the coordinates, in float64, and back.
  [[nodiscard]] Tensor slopes_of(const Tensor& gradient) const;
  [[nodiscard]] Tensor gradient_of(const Tensor& slopes) const;

 private:
  bool try_argument(const OuterFunction& function, const OuterHessian& hessian);
  /// Empty if the entries are coupled in blocks that are too large.
  [[nodiscard]] std::optional<std::array<int64_t, 3>> find_blocks(const OuterHessian& hessian,
                                                                  double noise) const;
  void decompose(const Tensor& blocks, bool may_have_units);
  [[nodiscard]] Tensor in_blocks(const Tensor& tensor) const;

  int64_t largest_block_;
  size_t argument_ = 0;
  /// The shape of u, as [before, block, after]. The entries along the middle are coupled.
  std::array<int64_t, 3> shape_{};
  Tensor eigenvalues_;
  /// The blocks of T are V' diag(scales), with orthogonal V. Undefined for the identity.
  Tensor eigenvectors_;
  Tensor scales_;
};

}  // namespace torchqn::detail
