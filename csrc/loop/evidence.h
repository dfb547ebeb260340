#pragma once

#include "objective/objective.h"

namespace torchqn::detail {

// A gradient is small or large only beside the loss and the parameters. These tests take passes
// over the vectors, and no evaluation.

/// The gradient, less the entries that a bound blocks.
Tensor free_gradient(const Objective& objective, const Point& point);

/// max |g_i| max(|x_i|, 1): what the loss would gain, to first order, if one parameter changed by
/// its own size. Over the loss it is the relative gradient of Dennis and Schnabel (1983).
double first_order_gain(const Objective& objective, const Point& point);

/// Whether moving each parameter by `share` of its size, or of `most_size` if that is less, would
/// take the loss to zero. Of a loss that cannot be negative, nothing is then left.
bool is_zero_within(const Objective& objective, const Point& point, double share, double most_size);

/// Whether a small gradient shows `point` to be stationary. `previous` is where the last step
/// began, and `curvature` is that step's s'y.
bool is_stationary(const Objective& objective, const Point& point, const Point& previous,
                   double curvature);

}  // namespace torchqn::detail
