#include "step/damped/corrected_trial.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_solve_ex.h>
#include <ATen/ops/stack.h>

#include "ops/ops.h"

namespace torchqn::detail {

namespace {

/// The weights, with a sum of 1, under which these changes cancel best. They are NaN if there are
/// none.
Tensor mixing_weights(const std::vector<Tensor>& changes) {
  const Tensor rows = at::stack(changes);
  const Tensor gram = rows.mm(rows.t());
  // The changes soon become nearly dependent.
  constexpr double kRidge = 1e-10;
  gram.diagonal().mul_(1 + kRidge);
  const Tensor solution = std::get<0>(at::linalg_solve_ex(gram, gram.new_ones({gram.size(0)})));
  return solution / solution.sum();
}

}  // namespace

bool CorrectedTrial::evaluate(const Solution& solution, double distance) {
  workspace_.space.take_own(workspace_.direction, solution.step);
  workspace_.objective.evaluate_loss_along(workspace_.trial, origin_, workspace_.direction,
                                           distance);
  const double change = workspace_.trial.value - origin_.value;
  is_best_last_ = !best_.step.defined() || change < change_;
  if (is_best_last_) {
    best_ = solution;
    change_ = std::isfinite(change) ? change : std::nan("");
  }
  return is_best_last_;
}

Tensor CorrectedTrial::scaled(const Tensor& step) const {
  return scales_.defined() ? step * scales_.sqrt() : step;
}

void CorrectedTrial::correct(int64_t most, double enough, double max_distance) {
  // A correction of more than this share of the step has left the region where the model means
  // anything.
  constexpr double kLargestCorrection = 0.75;
  const Objective& objective = workspace_.objective;
  const Tensor plain = best_.step;
  std::vector<Tensor> steps;
  std::vector<Tensor> images;
  std::vector<Tensor> changes;
  // One evaluation is kept for returning to the best step.
  while (std::ssize(steps) < most && -change_ < enough && objective.evaluations_left() >= 2) {
    const Tensor residuals = loss_.residuals_of(objective);
    Solution next =
        system_.solve(residuals.defined() ? residuals - best_.image : loss_.linear().residuals());
    steps.push_back(next.step);
    images.push_back(next.image);
    changes.push_back(scaled(next.step - best_.step));
    if (steps.size() > 1) {
      const Tensor weights = mixing_weights(changes);
      next = {.step = at::stack(steps, 1).mv(weights), .image = at::stack(images, 1).mv(weights)};
    }
    std::array<double, 3> lengths{};
    std::array<double, 1> lacks_residuals = {residuals.defined() ? 0.0 : 1.0};
    workspace_.space.readback()
        .add(at::stack({scaled(next.step - plain).norm(), scaled(plain).norm(), next.step.norm()}),
             lengths.data(), Merge::Max)
        .add_flags(lacks_residuals)
        .fetch();
    const auto [correction, plain_length, distance] = lengths;
    if (lacks_residuals[0] != 0 || !(correction <= kLargestCorrection * plain_length) ||
        distance > max_distance || !evaluate(next, distance)) {
      return;
    }
  }
}

double CorrectedTrial::add_gradient() {
  Objective& objective = workspace_.objective;
  if (!is_best_last_) {
    workspace_.space.take_own(workspace_.direction, best_.step);
    objective.evaluate_loss_along(workspace_.trial, origin_, workspace_.direction);
  }
  double slope = 0;
  objective.add_gradient(workspace_.trial, workspace_.direction, [&](Readback& readback) {
    readback.add(ops::dots(origin_.gradient, workspace_.direction), &slope, Merge::Sum);
  });
  return slope;
}

}  // namespace torchqn::detail
