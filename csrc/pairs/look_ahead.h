#pragma once

#include "objective/workspace.h"

namespace torchqn::detail {

/// Nesterov's momentum: each step starts from x + momentum * (the last move), and so does its pair.
class LookAhead final : public Part {
 public:
  struct Config {
    double momentum;
    /// Whether to do without the momentum whenever it leads to a worse point (O'Donoghue and
    /// Candès 2015).
    bool restart;
  };

  explicit LookAhead(const VectorSpace& /*space*/) {}
  void configure(Config config) { config_ = config; }

  [[nodiscard]] bool is_monotone() const { return config_.restart; }

  /// The point to start from: the look-ahead point, or the current one. `max_distance` is reduced
  /// by the distance to it, which is at most half.
  Point& origin(Workspace& workspace, double& max_distance) {
    if (!velocity_.defined() || config_.momentum == 0) {
      return workspace.current;
    }
    const double speed = std::isfinite(max_distance)
                             ? std::sqrt(workspace.space.dots(velocity_, velocity_).at(0, 0))
                             : 0;
    const double step = std::min(config_.momentum, max_distance / (2 * speed));
    workspace.objective.evaluate_along(ahead_, workspace.current, velocity_, step);
    // Where rounding hides which is lower, a slope that has turned upward tells.
    const double rise = ahead_.value - workspace.current.value;
    const bool is_worse = std::abs(rise) <= workspace.objective.noise(workspace.current)
                              ? ahead_.summary.dot() > 0
                              : rise > 0;
    if (!ahead_.is_finite() || ahead_.summary.squares() == 0 || (config_.restart && is_worse)) {
      ++workspace.report.restarts;
      return workspace.current;
    }
    max_distance -= step * speed;
    return ahead_;
  }

  void after_step(const VectorSpace& space, const Point& from, const Point& to) {
    space.combine(velocity_, to.x, from.x, {1.0, -1.0});
  }

  void reset() override { velocity_ = Tensor(); }
  void transfer(StateArchive& archive) override { archive.vector("velocity", velocity_); }

 private:
  Config config_{};
  Tensor velocity_;
  Point ahead_;
};

}  // namespace torchqn::detail
