// There is no torch in here.
#pragma once

namespace torchqn::detail {

/// A loss that is within this share of the weighted sum of its squares is taken to be that sum.
constexpr double kChiSquareTolerance = 1e-3;

}  // namespace torchqn::detail
