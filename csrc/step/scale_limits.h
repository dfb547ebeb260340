// How the scales of a damped step may depart from the lengths of the Jacobian's columns. These were
// chosen on the problems of Moré, Garbow and Hillstrom, and on NIST's.
#pragma once

namespace torchqn::detail {

/// A value that has next to no effect at the start would move to where it has none at all. So a
/// change by its own size counts as at least this share of that of all values.
constexpr double kLeastShareOfEffects = 0.1;
/// That lengthens a column by at most this factor, since the start may be tiny by chance.
constexpr double kMostRaiseOfScale = 1e6;
/// From a far start the columns shrink by many decades, and unevenly. Their first lengths would
/// then hold some values still. So the scales fade with the squares, by at most this in one step.
constexpr double kLeastFadeOfScales = 1e-8;

}  // namespace torchqn::detail
