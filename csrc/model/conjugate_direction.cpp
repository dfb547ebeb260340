#include "model/conjugate_direction.h"

#include <algorithm>

namespace torchqn::detail {
namespace {

/// The inner products among the new gradient g, the old one, their difference y and the direction
/// d.
struct Conjugacy {
  double gg;
  double old_gg;
  double gy;
  double dy;

  [[nodiscard]] double beta(Formula formula) const {
    switch (formula) {
      case Formula::FR:
        return gg / old_gg;
      case Formula::PR:
        return gy / old_gg;
      case Formula::PRPlus:
        return std::max(0.0, gy / old_gg);
      case Formula::HS:
        return gy / dy;
      case Formula::HSPlus:
        return std::max(0.0, gy / dy);
    }
    return 0;
  }

  /// Powell's (1977) test, with his constant.
  [[nodiscard]] bool is_lost() const { return std::abs(gg - gy) >= 0.2 * gg; }
};

}  // namespace

Direction ConjugateDirection::direction(Workspace& workspace, const Point& origin) {
  if (is_empty()) {
    return steepest_descent(workspace, origin, Length::NeverScaled);
  }
  const VectorSpace& space = workspace.space;
  return {.summary = space.summary(
              space.combine(workspace.direction, origin.gradient, last_direction_, {-1.0, beta()})),
          .length = Length::NeverScaled,
          .has_momentum = !config_.formula};
}

bool ConjugateDirection::update(Workspace& workspace, Pair& pair) {
  std::swap(last_direction_, workspace.direction);
  if (!config_.formula) {
    return true;
  }
  pair.subtract(workspace.space);
  const Products products = workspace.space.dots({pair.next.gradient, last_direction_}, pair.y);
  const Conjugacy conjugacy = {.gg = pair.next.summary.squares(),
                               .old_gg = pair.start_squares,
                               .gy = products.at(0, 0),
                               .dy = products.at(1, 0)};
  beta_ = conjugacy.beta(*config_.formula);
  ++since_restart_;
  const auto& restart = config_.restart;
  const bool is_due =
      restart && (restart->period ? since_restart_ >= *restart->period : conjugacy.is_lost());
  if (is_due || !std::isfinite(beta_)) {
    reset();
    ++workspace.report.restarts;
  }
  return true;
}

void ConjugateDirection::reset() {
  beta_ = 0;
  since_restart_ = 0;
}

void ConjugateDirection::transfer(StateArchive& archive) {
  archive.vector("last_direction", last_direction_);
  archive.real("beta", beta_, -StateArchive::kLargest);
  archive.count("since_restart", since_restart_);
}

}  // namespace torchqn::detail
