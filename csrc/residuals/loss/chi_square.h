// There is no torch in here.
#pragma once

#include <cmath>

#include "ops/anywhere.h"

namespace torchqn::detail {

/// Whether a loss is the weighted sum of its squares itself, and no other function of them.
TORCHQN_ANYWHERE inline bool is_chi_square(double loss, double squares) {
  return std::abs(loss - squares) <= 1e-3 * squares;
}

}  // namespace torchqn::detail
