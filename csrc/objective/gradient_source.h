#pragma once

#include "objective/loss_graph.h"
#include "vectors/point.h"

namespace torchqn::detail {

class Objective;

/// For least squares, what may stand in for autograd where a loss is cheaper to evaluate than to
/// differentiate.
class GradientSource {
 public:
  GradientSource() = default;
  GradientSource(const GradientSource&) = delete;
  GradientSource& operator=(const GradientSource&) = delete;
  virtual ~GradientSource() = default;

  /// These take the places of the two functions in loss_graph.h.
  virtual Closure::Result evaluate(const Objective& objective, bool is_first) = 0;
  virtual Closure::Result add_gradients(Objective& objective, const Point& point,
                                        LossGraph graph) = 0;
  /// Whether it is doing so in this step.
  [[nodiscard]] virtual bool is_in_use() const = 0;
};

}  // namespace torchqn::detail
