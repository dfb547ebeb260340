#pragma once

#include "model/gauss_newton/linearization.h"

namespace torchqn::detail {

/// What residuals with similar rows of J, and so with similar inputs, say of the noise. That holds
/// even where the model cannot yet follow the data (Rice 1984). All ranks must ask together.
struct Neighbours {
  /// `jacobian` is that of the model, with its columns in like units.
  Neighbours(const Linearization& linear, const Jacobian& jacobian, const Tensor& is_observed);

  /// Near 1 for residuals that are noise, and near 0 for those of a smooth function.
  double roughness = 1;
  /// The share of the rows that is left if each exact repetition counts only once.
  double distinct_share = 1;
};

}  // namespace torchqn::detail
