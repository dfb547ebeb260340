#include "step/damped/corrected_trial.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_solve_ex.h>
#include <ATen/ops/stack.h>

namespace torchqn::detail {

bool CorrectedTrial::evaluate(const Solution& solution) {
  workspace_.space.take_own(workspace_.direction, solution.step);
  workspace_.objective.evaluate_loss_along(workspace_.trial, origin_, workspace_.direction);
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

std::optional<CorrectedTrial::Solution> CorrectedTrial::mixture(
    const std::vector<Solution>& corrections, const std::vector<Tensor>& changes) const {
  const auto count = std::ssize(changes);
  const Tensor rows = at::stack(changes);
  const Tensor gram = at::empty({count, count}, at::kDouble);
  workspace_.space.readback()
      .add(rows.mm(rows.t()), gram.mutable_data_ptr<double>(), Merge::Mean)
      .fetch();
  // The changes soon become nearly dependent.
  constexpr double kRidge = 1e-10;
  gram.diagonal().mul_(1 + kRidge);
  const Tensor solution = std::get<0>(at::linalg_solve_ex(gram, gram.new_ones({count})));
  const std::vector<double> weights = host_values(solution / solution.sum());
  Solution mixed = {.step = best_.step * 0, .image = best_.image * 0};
  for (int64_t i = 0; i < count; ++i) {
    if (!std::isfinite(weights[i])) {
      return std::nullopt;
    }
    mixed.step.add_(corrections[i].step, weights[i]);
    mixed.image.add_(corrections[i].image, weights[i]);
  }
  return mixed;
}

void CorrectedTrial::correct(int64_t most, double enough, double max_distance) {
  // A correction of more than this share of the step has left the region where the model means
  // anything.
  constexpr double kLargestCorrection = 0.75;
  const Objective& objective = workspace_.objective;
  const Tensor plain = best_.step;
  std::vector<Solution> corrections;
  std::vector<Tensor> changes;
  // One evaluation is kept for returning to the best step.
  while (std::ssize(corrections) < most && -change_ < enough && objective.evaluations_left() >= 2) {
    const Tensor residuals = loss_.residuals_of(objective);
    corrections.push_back(
        system_.solve(residuals.defined() ? residuals - best_.image : loss_.linear().residuals()));
    changes.push_back(scaled(corrections.back().step - best_.step));
    const std::optional<Solution> next = mixture(corrections, changes);
    if (!next) {
      return;
    }
    std::array<double, 3> lengths{};
    std::array<double, 1> lacks_residuals = {residuals.defined() ? 0.0 : 1.0};
    workspace_.space.readback()
        .add(
            at::stack({scaled(next->step - plain).norm(), scaled(plain).norm(), next->step.norm()}),
            lengths.data(), Merge::Max)
        .add_flags(lacks_residuals)
        .fetch();
    const auto [correction, plain_length, distance] = lengths;
    if (lacks_residuals[0] != 0 || !(correction <= kLargestCorrection * plain_length) ||
        distance > max_distance || !evaluate(*next)) {
      return;
    }
  }
}

void CorrectedTrial::add_gradient() {
  Objective& objective = workspace_.objective;
  if (is_best_last_) {
    objective.add_gradient(workspace_.trial, workspace_.direction);
  } else {
    workspace_.space.take_own(workspace_.direction, best_.step);
    objective.evaluate_along(workspace_.trial, origin_, workspace_.direction, 1);
  }
}

}  // namespace torchqn::detail
