#include "model/bounds/bounded_direction.h"

#include <algorithm>

#include "model/bounds/breakpoints.h"
#include "model/bounds/cauchy_path.h"
#include "ops/box_ops.h"

namespace torchqn::detail {
namespace {

/// The first minimum of the model along the projected gradient.
struct CauchyPoint {
  double time = 0;
  /// The variables with this speed or more are on their bounds there.
  double least_stopped = std::numeric_limits<double>::infinity();
};

CauchyPoint follow(CauchyPath& path, Breakpoints breakpoints) {
  // The minimum moves as variables stop, so it pays to look somewhat beyond it.
  constexpr double kLookAheadFactor = 1.5;
  CauchyPoint point = {.time = path.minimum()};
  while (breakpoints.greatest_remaining_speed() > 0 &&
         point.time >= 1 / breakpoints.greatest_remaining_speed()) {
    for (const Breakpoints::Item& item : breakpoints.next(1 / (kLookAheadFactor * point.time))) {
      // Variables that reach their bounds together stop together.
      if (item.speed < point.least_stopped) {
        point.time = path.minimum();
        if (point.time < 1 / item.speed) {
          return point;
        }
      }
      path.bend(1 / item.speed, item.gradient, item.column);
      point.least_stopped = item.speed;
    }
    point.time = path.minimum();
  }
  return point;
}

struct DirectionInBox {
  Direction direction;
  /// The share of the way from the Cauchy point that needs no projection.
  double share_inside;
};

DirectionInBox direction_in_box(Workspace& workspace, const Point& origin,
                                const ops::OptionalTensor& speeds, CauchyPoint cauchy,
                                double share) {
  const Box& box = *workspace.objective.box();
  std::array<double, 5> result{};
  workspace.space.readback()
      .add(ops::aim(workspace.direction, origin.x, origin.gradient, box.lower(), box.upper(),
                    speeds, cauchy.least_stopped, cauchy.time, share),
           result.data(), Merge::Sum, /*maxima=*/3)
      .fetch();
  const auto [slope, squares, largest, speed, onward_speed] = result;
  return {.direction = {.summary = {slope, squares, largest},
                        .length = Length::Newton,
                        .follows_model = false,
                        .longest_step = std::max(1.0, 1 / speed)},
          .share_inside = 1 / onward_speed};
}

}  // namespace

Direction project_direction(Workspace& workspace, const Point& origin) {
  return direction_in_box(workspace, origin, std::nullopt, {}, 1).direction;
}

Direction projected_descent(Workspace& workspace, const Point& origin) {
  const VectorSpace& space = workspace.space;
  const Tensor gradient = workspace.objective.box()->projected_gradient(origin.x, origin.gradient);
  const Summary summary = space.summary(space.combine(workspace.direction, gradient, {}, {-1.0}));
  const double length = initial_step_length(workspace, origin, gradient, summary);
  space.combine(workspace.direction, gradient, {}, {-length / summary.norm()});
  Direction direction = project_direction(workspace, origin);
  direction.length = Length::Guessed;
  return direction;
}

Direction bounded_direction(Workspace& workspace, const Point& origin, const History& history,
                            FreeVariables& free, double gamma) {
  FreeVariables::Survey survey = free.update(workspace, origin, history, gamma);
  CauchyPath path(history.gram(), gamma, free.gram(), std::move(survey.products), survey.squares);
  const CauchyPoint cauchy =
      follow(path, Breakpoints(history, free.speeds(), origin.gradient, survey.greatest_speed));
  const std::vector<double> step = path.step();
  const auto go = [&](double share) {
    workspace.space.combine(workspace.direction, origin.gradient, history.rows(), step);
    return direction_in_box(workspace, origin, free.speeds(), cauchy, share);
  };
  const DirectionInBox whole = go(1);
  // If the projection has spoilt the descent, it stops at the first bound instead.
  return whole.direction.summary.dot() < 0 || !(whole.share_inside < 1)
             ? whole.direction
             : go(whole.share_inside).direction;
}

}  // namespace torchqn::detail
