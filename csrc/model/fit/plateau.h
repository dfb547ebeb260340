// Tells a plateau from a minimum, for one fit or for the rows of a batch. Where the residuals all
// but ignore a direction, their derivatives cannot do that. So it looks at the loss farther along.
#pragma once

#include <ATen/core/Tensor.h>

#include <functional>

#include "model/fit/fit_assessment.h"

namespace torchqn::detail {

/// Each tensor is on the host in float64, with a row for each fit.
struct EndedFits {
  at::Tensor points;
  at::Tensor lower;
  at::Tensor upper;
  /// The diagonal of J'J. It is infinite for a value that is held.
  at::Tensor curvatures;
  /// The whole of it, or undefined. Its diagonal is not read.
  at::Tensor matrices;
  at::Tensor losses;
  at::Tensor sums_of_squares;
  /// What a weak direction adds to the loss at most.
  at::Tensor weak_changes;
  double epsilon;
  /// The losses at other points. NaN is taken as no evidence.
  std::function<at::Tensor(const at::Tensor& points)> losses_at;
};

/// For each fit None, Flat or Plateau.
std::vector<Degeneracy> look_for_plateaus(const EndedFits& fits);

/// The same for a network, whose many weak values are only moved together.
bool is_saturated_network(const EndedFits& fit);

}  // namespace torchqn::detail
