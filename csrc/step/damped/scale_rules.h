// How the scales of a damped step may depart from the lengths of the Jacobian's columns. These were
// chosen on the problems of Moré, Garbow and Hillstrom, and on NIST's.
#pragma once

#include "ops/anywhere.h"

namespace torchqn::detail {

/// A value that has next to no effect at the start would move to where it has none at all. So a
/// change by its own size counts as at least this share of that of all values.
constexpr double kLeastShareOfEffects = 0.1;
/// That lengthens a column by at most this factor, since the start may be tiny by chance.
constexpr double kMostRaiseOfScale = 1e6;
/// From a far start the columns shrink by many decades, and unevenly. Their first lengths would
/// then hold some values still. So the scales fade with the squares, by at most this in one step.
constexpr double kLeastFadeOfScales = 1e-8;

/// Whether a step has saturated the model, from a column's squares before and after it, and the
/// share of the residuals' squares that it has left. From a far start the columns shrink too, but
/// so do the residuals.
TORCHQN_ANYWHERE inline bool has_saturated(double before, double after, double share_left) {
  return share_left > 0.25 && after < 0.1 * share_left * before;
}
/// A first step that has is tried again, at this share of its length.
constexpr double kShareAfterRetreat = 0.25;
constexpr int kMostRetreats = 2;

}  // namespace torchqn::detail
