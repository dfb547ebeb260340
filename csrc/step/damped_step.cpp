#include "step/damped_step.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/record_function.h>

#include "model/gauss_newton/normal_matrices.h"
#include "step/corrected_trial.h"
#include "step/trial_judge.h"

namespace torchqn::detail {
namespace {

/// The share of the predicted decrease that a step must reach to be accepted.
constexpr double kLeastRatio = 1e-4;

/// Below this share of the curvature along a step, the damping had no part in its length.
constexpr double kLeastDampingShare = 1e-3;

double next_damping(double damping, double ratio) {
  // Dividing by 3, as is usual, made half of the next trials fail on networks.
  constexpr double kGoodRatio = 0.75;
  constexpr double kPoorRatio = 0.1;
  if (ratio > kGoodRatio) {
    return std::max(damping / 2, std::numeric_limits<double>::min());
  }
  return ratio < kPoorRatio ? 2 * damping : damping;
}

/// The model's terms along a step.
struct Prediction {
  Prediction(const Linearization& linear, const DampedSystem::Solution& solution) {
    const auto& [step, image] = solution;
    std::array<double, 2> of_rows{};
    std::array<double, 3> of_step{};
    linear.space()
        .readback()
        .add(at::stack({linear.residuals().dot(image), image.dot(image)}), of_rows.data(),
             Merge::Sum)
        .add(at::stack({linear.penalty_slopes().dot(step),
                        linear.penalty_curvatures().dot(step.square()), step.dot(step)}),
             of_step.data(), Merge::Mean)
        .fetch();
    slope = 2 * (of_rows[0] + of_step[0]);
    curvature = 2 * (of_rows[1] + of_step[1]);
    length = std::sqrt(of_step[2]);
  }

  [[nodiscard]] double decrease(double share) const {
    return -share * (slope + (share * curvature / 2));
  }

  /// The part of the curvature along the step that the damping has added.
  [[nodiscard]] double damping_share() const { return 1 + (curvature / slope); }

  double slope;
  double curvature;
  double length;
};

}  // namespace

Tensor DampedStep::update_scales(const LinearizedLoss& loss, double& damping) {
  const Linearization& linear = loss.linear();
  // A network's weights share one scale, and scaling frees those that matter least to run away.
  const bool is_scaled = config_.scaling.value_or(!loss.is_network() &&
                                                  linear.all_rows() >= linear.jacobian().columns());
  if (!is_scaled && damping > 0) {
    return {};
  }
  Tensor scales;
  Tensor trace;
  if (is_scaled) {
    const Tensor squares = column_squares(linear) + linear.penalty_curvatures();
    Tensor lengths;
    space_.take_own(lengths,
                    squares.sqrt().nan_to_num_().clamp_max_(largest_value_of(space_.dtype())));
    column_lengths_ = column_lengths_.defined() ? column_lengths_.maximum(lengths) : lengths;
    scales = space_.whole(column_lengths_).square();
    scales = at::where(scales > 0, scales, 1.0);
    trace = (squares / scales).sum();
  } else {
    trace = linear.residuals().new_zeros({});
    linear.jacobian().add_squared_norm(trace);
    trace = linear.summed(trace) + linear.penalty_curvatures().sum();
  }
  if (damping == 0) {
    space_.readback().add(trace, &damping, Merge::Mean).fetch();
    // A scaled step moves weak parameters far, and from a poor start often to another minimum.
    // Both defaults were chosen on NIST's regressions from moved starts, and on networks.
    const double share = config_.initial_damping.value_or(is_scaled ? 1e-2 : 1e-4);
    damping = std::max(share * damping, std::numeric_limits<double>::min());
  }
  return scales;
}

Attempt DampedStep::attempt(Workspace& workspace, Model& /*model*/, const Start& start) {
  RECORD_USER_SCOPE("torchqn::damped_step");
  Objective& objective = workspace.objective;
  const Point& origin = start.origin;
  Point& trial = workspace.trial;
  const LinearizedLoss& loss = config_.model->linearize(workspace, origin);
  const Linearization& linear = loss.linear();
  double damping = damping_;
  const Tensor scales = update_scales(loss, damping);
  DampedSystem system(linear, scales, damping, loss.room(), solver_history_,
                      [&] { objective.closure().poll(); });

  const double noise = objective.noise(origin);
  TrialJudge judge({.value = origin.value,
                    .noise = noise,
                    .magnitude = origin.magnitude,
                    .epsilon = origin.precision.epsilon()});
  // The growth doubles too, so that a damping that is far too small recovers (Nielsen 1999).
  double growth = 1;
  for (int64_t tried = 0; tried < config_.max_trials && !judge.is_exhausted() &&
                          objective.evaluations_left() > 0 && std::isfinite(damping);
       ++tried) {
    damping *= growth;
    growth *= 2;
    system.factor(damping);
    const DampedSystem::Solution plain = system.solve(linear.residuals(), linear.penalty_slopes());
    const Prediction prediction(linear, plain);
    const double share = std::min({1.0, config_.lr, start.max_distance / prediction.length});
    const double predicted = prediction.decrease(share);
    if (!(predicted > 0)) {
      continue;
    }
    CorrectedTrial trials(workspace, origin, loss, system, scales);
    trials.evaluate({.step = plain.step * share, .image = plain.image * share});
    if (share == 1 && predicted > noise) {
      trials.correct(config_.corrections, predicted, start.max_distance);
    }

    // Only a trial that may be accepted is worth a backward pass.
    Sample sample = {.step = 1, .value = trials.change(), .slope = 0};
    double slope = share * prediction.slope;
    if (sample.value <= noise) {
      trials.add_gradient();
      slope = space_.dots(origin.gradient, workspace.direction).at(0, 0);
      sample.value = trial.is_finite() ? trial.value - origin.value : std::nan("");
      sample.slope = trial.summary.dot();
    }
    judge.start_line(slope);
    const double decrease = -judge.judge(sample, trial.change).value;
    if (decrease > kLeastRatio * predicted && trial.change > 0) {
      damping_ = next_damping(damping, decrease / predicted);
      solver_history_ = system.history();
      if (system.is_truncated()) {
        solver_history_.truncated_step = workspace.direction.clone();
        // It was the subspace that kept the step short, so that says nothing for a lower damping.
        if (prediction.damping_share() < kLeastDampingShare) {
          damping_ = std::max(damping_, damping);
        }
      }
      return {.failure = std::nullopt,
              .step = 1,
              .slope = slope,
              .decrease = decrease,
              .is_truncated = system.is_truncated()};
    }
    // A shorter step would move nothing either.
    if (trial.change == 0) {
      break;
    }
  }
  return {.failure = objective.evaluations_left() <= 0 ? Status::MaxEval : judge.diagnosis()};
}

void DampedStep::after_rescue() {
  damping_ = 0;
  column_lengths_ = Tensor();
  solver_history_ = {.draws = solver_history_.draws};
}

void DampedStep::transfer(StateArchive& archive) {
  archive.magnitude("damping", damping_);
  archive.vector("column_lengths", column_lengths_);
  if (!archive.predates("solver_rank")) {
    archive.count("solver_rank", solver_history_.rank);
    archive.count("solver_draws", solver_history_.draws);
    archive.flag("has_lost_digits", solver_history_.has_lost_digits);
    archive.vector("truncated_step", solver_history_.truncated_step);
  }
}

}  // namespace torchqn::detail
