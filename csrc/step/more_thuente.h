#pragma once

#include "step/line_function.h"

namespace torchqn::detail {

struct CurvatureCondition {
  double c2;
  /// Whether a steep rise is rejected as well as a steep fall.
  bool is_strong;
};

/// The search of Moré and Thuente (1994). Returns whether the last sample meets the Wolfe
/// conditions, or is at the longest step with the function still falling.
bool more_thuente(LineFunction& line, const Search& search, CurvatureCondition curvature);

}  // namespace torchqn::detail
