// How the scales of a small fit's damping depart from the squared lengths of the Jacobian's
// columns, alone or in a batch. The numbers were chosen on the problems of Moré, Garbow and
// Hillstrom, and on NIST's. There is no torch in here.
#pragma once

#include <algorithm>

#include "ops/anywhere.h"

namespace torchqn::detail {

/// For a value x whose column has these `squares`. `effects` is the sum of x^2 squares over all
/// values.
TORCHQN_ANYWHERE inline double first_scale(double squares, double x, double effects) {
  // A value that has next to no effect at the start would move to where it has none at all. So a
  // change by its own size counts as at least a tenth of that of all values.
  const double least = 1e-2 * effects / (x * x);
  // That lengthens a column a million times at most, since the start may be tiny by chance.
  return x != 0 && least > squares ? std::min(least, 1e12 * squares) : squares;
}

/// From a far start the columns shrink by many decades, and unevenly. Their first lengths would
/// then hold some values still. So the scales fade with the sum of squares, of which a step has
/// left this share.
TORCHQN_ANYWHERE inline double fade_of_scales(double share_left) {
  return share_left > 1e-8 ? std::min(share_left, 1.0) : 1e-8;
}

/// Whether a step has saturated the model, from a column's squares before and after it. From a far
/// start the columns shrink too, but so do the residuals.
TORCHQN_ANYWHERE inline bool has_saturated(double before, double after, double share_left) {
  return share_left > 0.25 && after < 0.1 * share_left * before;
}

}  // namespace torchqn::detail
