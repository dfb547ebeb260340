#pragma once

#include "model/model.h"
#include "stopping/findings.h"

namespace torchqn::detail {

/// A second opinion on the point where a method has stalled, which trusts nothing that the method
/// has learned. From differences of the gradient it finds each parameter's scale, and then Newton's
/// step in those scales, by conjugate gradients. As a model, it offers that step.
///
/// It evaluates into the workspace's trial point, and holds three vectors of its own while it
/// lives.
class Examination final : public Model {
 public:
  /// Examines the workspace's current point. It stops early rather than pass `most_evaluations`.
  Examination(Workspace& workspace, int64_t most_evaluations);

  /// At a kink the gain is that of the best mixture of the gradients around.
  [[nodiscard]] Findings findings() const;

  [[nodiscard]] bool is_empty() const override { return false; }
  Direction direction(Workspace& workspace, const Point& origin) override;

 private:
  /// Evaluates at `from` plus `step` times the workspace's direction. Returns whether it is finite.
  bool probe(const Point& from, double step);
  void find_widths(int64_t most_rounds);
  /// Moves the widths towards those that the last probe suggests. Returns whether they were near.
  bool adjust_widths(bool may_grow);
  [[nodiscard]] Tensor widths_at_kink() const;
  /// Settles the entries that a bound would stop, and returns the point to probe around.
  const Point& allow_for_box(Point& inner);
  void solve(const Point& centre, int64_t most_products);
  /// Leaves the scaled Hessian times `vector` in the trial's gradient, unless it meets a kink.
  bool multiply(const Point& centre, const Tensor& vector, bool is_first);

  Workspace& workspace_;
  const VectorSpace& space_;
  const Point& point_;
  Inquiry inquiry_;
  /// Each entry's scale, as the length of a probe.
  Tensor widths_;
  Tensor step_;
  /// How far each entry of the gradient jumps at a kink, in units of the widths and the energy.
  Tensor jumps_;
  double gain_at_kink_ = std::numeric_limits<double>::infinity();
};

}  // namespace torchqn::detail
