// A simulation has few parameters and a long computation. A backward pass through it costs several
// evaluations, so its Jacobian comes from differences, and its gradient from that Jacobian.
#pragma once

#include "objective/gradient_source.h"
#include "objective/objective.h"
#include "residuals/jacobian/columns/differences.h"
#include "residuals/loss/residuals.h"

namespace torchqn::detail {

/// The result of an evaluation whose Jacobian is known, which gives its gradient with no backward
/// pass.
Closure::Result with_known_jacobian(Objective& objective, LossGraph graph);

/// It chooses at the start of each step, by the graph and never by a clock, so that runs repeat.
/// There the differences must give autograd's gradient, unless that is an adjoint's.
class Simulation {
 public:
  /// A graph with fewer nodes is none.
  static constexpr int64_t kLeastNodes = 500;

  void configure(int64_t max_bytes) { max_bytes_ = max_bytes; }

  /// These two are as in GradientSource.
  Closure::Result evaluate(const Objective& objective, bool is_first);
  Closure::Result add_gradients(Objective& objective, const Point& point, LossGraph graph);
  [[nodiscard]] bool is_in_use() const { return is_in_use_; }

  /// For a point that has autograd's gradient, but whose rows would take a pass each. Null if the
  /// differences cost more, are not accurate, or contradict that gradient.
  std::shared_ptr<const Differences> instead_of_rows(Objective& objective, const Point& point,
                                                     const Residuals& squares);

 private:
  [[nodiscard]] bool is_possible(const Objective& objective, const LossGraph& graph,
                                 int64_t rows) const;
  /// Empty unless the differences are found, and agree with the gradient of `autograds`, if there
  /// is one.
  std::optional<Closure::Result> by_differences(Objective& objective, const Point& point,
                                                LossGraph graph,
                                                const std::optional<Closure::Result>& autograds);
  Closure::Result choose(Objective& objective, const Point& point, LossGraph graph);
  std::shared_ptr<const Differences> differences(Objective& objective, const Point& point,
                                                 const Residuals& squares);

  int64_t max_bytes_ = 0;
  // These hold for one step.
  bool is_in_use_ = false;
  bool is_last_resort_ = false;
  /// Residuals that the closure returns can be read without a graph.
  bool needs_graph_ = true;
  /// For each value, on the host.
  Tensor is_used_;
};

}  // namespace torchqn::detail
