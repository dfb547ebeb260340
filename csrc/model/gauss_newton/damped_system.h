#pragma once

#include "model/gauss_newton/linearization.h"

namespace torchqn::detail {

/// Solves (J'J + D + damping S) d = -(J'r + q), for a positive diagonal S and any residuals r. With
/// fewer residuals than parameters it takes the dual form, whose matrix is J J'.
class DampedSystem {
 public:
  /// `scales` is the diagonal of S, or undefined for the identity. In the dual form D is exact only
  /// at this damping, and grows with it, since otherwise each damping would need its own matrix.
  DampedSystem(const Linearization& linear, Tensor scales, double damping);

  /// By Cholesky's method, or by QR if that has lost nearly all digits.
  void factor(double damping);

  struct Solution {
    Tensor step;
    /// J step
    Tensor image;
  };
  [[nodiscard]] Solution solve(const Tensor& residuals, const Tensor& slopes) const;

 private:
  [[nodiscard]] bool try_cholesky();
  [[nodiscard]] Tensor divide(const Tensor& vector) const;

  const Linearization& linear_;
  bool is_dual_;
  /// S. In the dual form it takes in D, and is inverted.
  Tensor scales_;
  /// Undefined once QR has taken over.
  Tensor matrix_;
  Tensor diagonal_;
  Tensor factor_;
  double damping_ = 0;
};

}  // namespace torchqn::detail
