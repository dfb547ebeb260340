#pragma once

#include "objective/loss_graph.h"
#include "vectors/point.h"

namespace torchqn::detail {

class Objective;

/// For least squares, what may stand in for autograd where the Jacobian gives the gradient more
/// cheaply.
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
  /// Whether the gradients of this step come from differences, which are costly and inexact.
  [[nodiscard]] virtual bool takes_differences() const = 0;
};

}  // namespace torchqn::detail
