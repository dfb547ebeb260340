#pragma once

#include "model/gauss_newton/linearized_loss.h"
#include "vectors/state_archive.h"

namespace torchqn::detail {

/// The diagonal that the damping multiplies: the square of the greatest length that each column of
/// J has had (Moré 1978). A value that loses its effect is so kept from running away.
class ColumnScales {
 public:
  /// Takes in the squared lengths at a new point, and returns the diagonal as a whole vector.
  Tensor update(const LinearizedLoss& loss, const Tensor& squares, bool is_small_fit);
  /// Lets the lengths fall with the residuals, whose sum of squares now has this share left.
  void fade(double share);

  void transfer(StateArchive& archive) { archive.vector("column_lengths", lengths_); }

 private:
  Tensor lengths_;
};

}  // namespace torchqn::detail
