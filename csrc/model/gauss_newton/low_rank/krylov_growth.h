#pragma once

#include "model/gauss_newton/low_rank/scaled_jacobian.h"
#include "model/gauss_newton/low_rank/step_subspace.h"

namespace torchqn::detail {

/// The least room in a subspace with which `grow_by_gradients` works.
constexpr int64_t kLeastRoomToGrow = 8;

/// Extends a subspace that has been factored for this damping, until the minimum within it is
/// nearly that of |r + Ay|^2 + 2 p'y + damping |y|^2 over all y. Returns false if it gave up first.
///
/// `penalty_slopes` is a slice of p. `guess` is a slice of a vector to try first. Either may be
/// undefined.
bool grow_by_gradients(StepSubspace& subspace, const ScaledJacobian& jacobian,
                       const Tensor& penalty_slopes, double damping, const Tensor& guess);

}  // namespace torchqn::detail
