#include "step/damped/damped_step.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/stack.h>
#include <ATen/record_function.h>

#include "model/fit/fit_analysis.h"
#include "model/gauss_newton/solvers/normal_matrices.h"
#include "step/damped/corrected_trial.h"
#include "step/damped/prediction.h"
#include "step/damped/scale_limits.h"
#include "step/trial_judge.h"

namespace torchqn::detail {
namespace {

/// The share of the predicted decrease that a step must reach to be accepted.
constexpr double kLeastRatio = 1e-4;

/// Below this share of the curvature along a step, the damping had no part in its length.
constexpr double kLeastDampingShare = 1e-3;

struct JudgedTrial {
  double slope;
  double decrease;
};

/// `slope` is the predicted one, which stands if the trial gets no gradient.
JudgedTrial judge_best(CorrectedTrial& trials, Workspace& workspace, const Point& origin,
                       TrialJudge& judge, double slope) {
  const Point& trial = workspace.trial;
  Sample sample = {.step = 1, .value = trials.change(), .slope = 0};
  // Only a trial that may be accepted is worth a backward pass.
  if (sample.value <= workspace.objective.noise(origin)) {
    trials.add_gradient();
    slope = workspace.space.dots(origin.gradient, workspace.direction).at(0, 0);
    sample.value = trial.is_finite() ? trial.value - origin.value : std::nan("");
    sample.slope = trial.summary.dot();
  }
  judge.start_line(slope);
  return {.slope = slope, .decrease = -judge.judge(sample, trial.change).value};
}

}  // namespace

bool DampedStep::is_scaled(const LinearizedLoss& loss) const {
  // A network's weights share one scale, and scaling frees those that matter least to run away.
  return config_.scaling.value_or(!loss.is_network() &&
                                  loss.linear().all_rows() >= loss.linear().jacobian().columns());
}

bool DampedStep::is_small_fit(const LinearizedLoss& loss) const {
  const int64_t columns = loss.linear().jacobian().columns();
  return is_scaled(loss) && !loss.is_network() && columns <= kMostAssessedValues &&
         loss.linear().all_rows() >= columns &&
         SolverTable().candidates(loss.linear(), loss.budget())[0]->name() == Solver::Dense;
}

Tensor DampedStep::update_scales(const LinearizedLoss& loss, Damping& damping) {
  const Linearization& linear = loss.linear();
  if (!is_scaled(loss) && damping.is_set()) {
    return {};
  }
  Tensor scales;
  Tensor trace;
  if (is_scaled(loss)) {
    const Tensor squares = column_squares(linear) + linear.penalty_curvatures();
    scales = scales_.update(loss, squares, is_small_fit(loss) && !config_.initial_damping);
    trace = (squares / scales).sum();
  } else {
    trace = linear.summed(linear.jacobian().squared_norm(linear.residuals().options())) +
            linear.penalty_curvatures().sum();
  }
  if (!damping.is_set()) {
    set_first(damping, loss, scales, trace);
  }
  return scales;
}

void DampedStep::set_first(Damping& damping, const LinearizedLoss& loss, const Tensor& scales,
                           const Tensor& trace) const {
  const Linearization& linear = loss.linear();
  const Tensor squares = loss.point().square();
  std::array<double, 3> of_values{};
  double of_residuals = 0;
  space_.readback()
      .add(at::stack({trace, scales.defined() ? squares.dot(scales) : squares.sum(),
                      linear.penalty_slopes().norm()}),
           of_values.data(), Merge::Mean)
      .add(linear.residuals().dot(linear.residuals()), &of_residuals, Merge::Sum)
      .fetch();
  const auto [sum, of_point, slope] = of_values;
  if (sum == 0) {
    // A likelihood can be flat where it starts. Its first step then has a length of 1.
    damping.set(slope);
  } else if (is_small_fit(loss) && !config_.initial_damping && of_point + of_residuals > 0) {
    // The first step may change the model by its own size, or by that of the residuals.
    damping.set_radius(first_share_ * std::sqrt(std::max(of_point, of_residuals)));
  } else {
    // A scaled step moves weak parameters far, and from a poor start often to another minimum.
    damping.set(config_.initial_damping.value_or(scales.defined() ? 1e-2 : 1e-4) * sum);
  }
}

Attempt DampedStep::attempt(Workspace& workspace, Model& /*model*/, const Start& start) {
  RECORD_USER_SCOPE("torchqn::damped_step");
  if (damping_.is_set() || config_.initial_damping ||
      !is_small_fit(config_.model->linearize(workspace, start.origin))) {
    return find_step(workspace, start);
  }
  const std::vector<double> before = squares_at(workspace, start.origin);
  for (int retreats = 0;; ++retreats) {
    first_share_ = std::pow(kShareAfterRetreat, retreats);
    const Attempt attempt = find_step(workspace, start);
    if (attempt.failure || retreats == kMostRetreats ||
        workspace.objective.evaluations_left() <= config_.max_trials) {
      return attempt;
    }
    // The next iteration needs this model anyway.
    const std::vector<double> after = squares_at(workspace, workspace.trial);
    const auto is_sound = [fall = after.back() / before.back()](double first, double second) {
      return !has_saturated(first, second, fall);
    };
    if (std::ranges::equal(before, after, is_sound)) {
      return attempt;
    }
    after_rescue();
  }
}

std::vector<double> DampedStep::squares_at(Workspace& workspace, const Point& point) const {
  const Linearization& linear = config_.model->linearize(workspace, point).linear();
  std::vector<double> squares(linear.jacobian().columns() + 1);
  space_.readback()
      .add(column_squares(linear) + linear.penalty_curvatures(), squares.data(), Merge::Max)
      .add(linear.residuals().dot(linear.residuals()), &squares.back(), Merge::Sum)
      .fetch();
  return squares;
}

Attempt DampedStep::find_step(Workspace& workspace, const Start& start) {
  Objective& objective = workspace.objective;
  const Point& origin = start.origin;
  const Point& trial = workspace.trial;
  const LinearizedLoss& loss = config_.model->linearize(workspace, origin);
  const Linearization& linear = loss.linear();
  Damping damping = damping_;
  const Tensor scales = update_scales(loss, damping);
  const bool is_small = is_small_fit(loss);
  SolverTable solvers = solvers_;
  BoundedSystem system(loss, scales, damping.begin(loss, is_small), solvers,
                       [&] { objective.closure().poll(); });

  // Beyond this share of the prediction, corrections have little to gain.
  const double enough = is_small ? 0.75 : 0.95;
  const double noise = objective.noise(origin);
  TrialJudge judge({.value = origin.value,
                    .noise = noise,
                    .magnitude = origin.magnitude,
                    .epsilon = origin.precision.epsilon()});
  for (int64_t tried = 0;
       tried < config_.max_trials && !judge.is_exhausted() && objective.evaluations_left() > 0;
       ++tried) {
    const double value = damping.next(system);
    if (!std::isfinite(value)) {
      break;
    }
    const BoundedSystem::Solution plain = system.minimum(value);
    const Prediction prediction(linear, plain);
    const double share = std::min({1.0, config_.lr, start.max_distance / prediction.length});
    const double predicted = prediction.decrease(share);
    Damping::Trial outcome = {.length = damping.length_of(plain.step, system)};
    if (!(predicted > 0)) {
      damping.reject(outcome);
      continue;
    }
    CorrectedTrial trials(workspace, origin, loss, system, scales);
    trials.evaluate({.step = plain.step * share, .image = plain.image * share});
    outcome.best_share = prediction.slope / (2 * (prediction.slope - (trials.change() / share)));
    if (share == 1 && predicted > noise) {
      outcome.plain_ratio = -trials.change() / predicted;
      outcome.is_exact = prediction.is_exact(-trials.change(), noise);
      // A wider trial may fail, and there must be enough left to come back from that.
      if (std::min(objective.evaluations_left(), config_.max_trials - tried) > 5 &&
          damping.widens_after(outcome)) {
        continue;
      }
      trials.correct(config_.corrections, enough * predicted, start.max_distance);
    }

    const auto [slope, decrease] =
        judge_best(trials, workspace, origin, judge, share * prediction.slope);
    if (decrease > kLeastRatio * predicted && trial.change > 0) {
      outcome.ratio = decrease / predicted;
      // If the subspace kept the step short, that says nothing for a lower damping.
      damping.accept(
          outcome, system.facts().is_truncated && prediction.damping_share() < kLeastDampingShare);
      damping_ = damping;
      if (is_small) {
        scales_.fade(1 - (decrease / prediction.squares));
      }
      solvers_ = solvers;
      for (SolverKind* kind : solvers_.all()) {
        kind->after_step(system.facts(), workspace.direction);
      }
      return {.failure = std::nullopt,
              .step = 1,
              .slope = slope,
              .decrease = decrease,
              .is_truncated = system.facts().is_truncated,
              .is_in_subspace = system.facts().is_in_subspace};
    }
    // A shorter step would move nothing either.
    if (trial.change == 0) {
      break;
    }
    damping.reject(outcome);
  }
  return {.failure = objective.evaluations_left() <= 0 ? Status::MaxEval : judge.diagnosis()};
}

void DampedStep::after_rescue() {
  damping_ = {};
  scales_ = {};
  std::ranges::for_each(solvers_.all(), &SolverKind::forget);
}

void DampedStep::transfer(StateArchive& archive) {
  damping_.transfer(archive);
  scales_.transfer(archive);
  if (!archive.predates("solver_rank")) {
    for (SolverKind* kind : solvers_.all()) {
      kind->transfer(archive);
    }
  }
}

}  // namespace torchqn::detail
