#pragma once

#include "objective/objective.h"

namespace torchqn::detail {

/// The measures of a point's gradient that StoppingTests asks for. They take passes over the
/// vectors, and no evaluation.
class Evidence {
 public:
  /// `previous` is where the step to the point began. Only `inertia` needs it.
  Evidence(const Objective& objective, const Point& point, const Point* previous = nullptr)
      : objective_(objective), point_(point), previous_(previous) {}

  /// The gradient, less the entries that a bound blocks.
  [[nodiscard]] Tensor free_gradient() const;

  [[nodiscard]] double first_order_gain() const;
  [[nodiscard]] bool is_zero_within(double share, double most_size) const;
  [[nodiscard]] double inertia() const;

 private:
  const Objective& objective_;
  const Point& point_;
  const Point* previous_;
};

}  // namespace torchqn::detail
