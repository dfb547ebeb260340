#include "step/damped/damped_step.h"

#include <ATen/TensorOperators.h>
#include <ATen/record_function.h>

#include "model/fit/sparse_fit.h"
#include "step/damped/corrected_trial.h"
#include "step/damped/scale_rules.h"
#include "step/trial_judge.h"

namespace torchqn::detail {
namespace {

struct PredictedStep : Prediction {
  PredictedStep(const Linearization& linear, const DampedSolver::Solution& solution) {
    const auto& [step, image] = solution;
    const Tensor& residuals = linear.residuals();
    double penalty_slope = 0;
    double penalty_curvature = 0;
    Readback readback = linear.space().readback();
    if (linear.has_penalty()) {
      readback.add(linear.penalty_slopes().dot(step), &penalty_slope, Merge::Mean)
          .add(linear.penalty_curvatures().dot(step.square()), &penalty_curvature, Merge::Mean);
    }
    readback.add(residuals.dot(image), &slope, Merge::Sum)
        .add(image.dot(image), &curvature, Merge::Sum)
        .add(residuals.dot(residuals), &squares, Merge::Sum)
        .add(step.dot(step), &distance, Merge::Mean)
        .fetch();
    slope = 2 * (slope + penalty_slope);
    curvature += penalty_curvature;
    distance = std::sqrt(distance);
  }

  /// The step's Euclidean length.
  double distance = 0;
};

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
    slope = trials.add_gradient();
    sample.value = trial.is_finite() ? trial.value - origin.value : std::nan("");
    sample.slope = trial.summary.dot();
  }
  judge.start_line(slope);
  return {.slope = slope, .decrease = -judge.judge(sample, trial.change).value};
}

}  // namespace

Attempt DampedStep::attempt(Workspace& workspace, Model& /*model*/, const Start& start) {
  RECORD_USER_SCOPE("torchqn::damped_step");
  Damping::State state = damping_;
  for (int retreats = 0;; ++retreats) {
    const LinearizedLoss& loss = config_.model->linearize(workspace, start.origin);
    SolverTable solvers = solvers_;
    Damping::Options options = config_.damping;
    if (config_.tunes_decay) {
      if (state.damping == 0 && workspace.objective.has_loss_graph_at(start.origin)) {
        tuner_.find_units(loss, workspace.objective.last_call().loss_graph->loss);
      }
      options.fixed_scales = tuner_.factors();
    }
    const std::unique_ptr<Damping> damping = Damping::begin(loss, options, state, solvers);
    if (config_.tunes_decay) {
      tuner_.look_at(loss, solvers_, damping->state().damping,
                     [&] { workspace.objective.closure().poll(); });
    }
    const Attempt attempt = find_step(workspace, start, loss, *damping, solvers);
    if (attempt.failure) {
      return attempt;
    }
    const std::optional<Damping::State> shorter = damping->retreat();
    if (!shorter || retreats == TrustRadius::kMostRetreats ||
        workspace.objective.evaluations_left() <= config_.max_trials ||
        !saturates(workspace, loss.squares_on_host())) {
      damping_ = damping->state();
      solvers_ = std::move(solvers);
      return attempt;
    }
    state = *shorter;
  }
}

bool DampedStep::saturates(Workspace& workspace, std::vector<double> squares_before) const {
  // The next iteration needs this model anyway.
  const std::vector<double> after =
      config_.model->linearize(workspace, workspace.trial).squares_on_host();
  const double share_left = after.back() / squares_before.back();
  return !std::ranges::equal(squares_before, after, [&](double first, double second) {
    return !has_saturated(first, second, share_left);
  });
}

Attempt DampedStep::find_step(Workspace& workspace, const Start& start, const LinearizedLoss& loss,
                              Damping& damping, SolverTable& solvers) {
  Objective& objective = workspace.objective;
  const Point& origin = start.origin;
  const Point& trial = workspace.trial;
  BoundedSystem system(loss, damping.scales(), damping.state().damping, solvers,
                       [&] { objective.closure().poll(); });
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
    const PredictedStep prediction(loss.linear(), plain);
    const double share = std::min({1.0, config_.lr, start.max_distance / prediction.distance});
    const double predicted = prediction.decrease(share);
    const double length = damping.length_of(plain.step, system);
    if (!(predicted > 0)) {
      damping.reject({.length = length});
      continue;
    }

    CorrectedTrial trials(workspace, origin, loss, system, damping.scales());
    trials.evaluate(share == 1 ? plain
                               : DampedSolver::Solution{.step = plain.step * share,
                                                        .image = plain.image * share},
                    prediction.distance);
    // A shortened step shows nothing of how good the prediction for the whole one is.
    TrialOutcome outcome = prediction.judge(trials.change() / share, share == 1 ? noise : INFINITY);
    outcome.length = length;
    if (share == 1 && predicted > noise) {
      // A wider trial may fail, and there must be enough left to come back from that.
      if (std::min(objective.evaluations_left(), config_.max_trials - tried) > 5 &&
          damping.widens_after(outcome)) {
        continue;
      }
      trials.correct(config_.corrections, damping.share_worth_correcting() * predicted,
                     start.max_distance);
    }

    const auto [slope, decrease] =
        judge_best(trials, workspace, origin, judge, share * prediction.slope);
    outcome.ratio = decrease / predicted;
    if (outcome.ratio > TrialOutcome::kLeastRatio && trial.change > 0) {
      damping.accept(outcome, prediction, system);
      look_at_freedom(loss, system);
      const DampedSolver::Facts facts = system.facts();
      solvers.after_step(facts, workspace.direction);
      return {.failure = std::nullopt,
              .step = 1,
              .slope = slope,
              .decrease = decrease,
              .is_truncated = facts.is_truncated,
              .is_in_subspace = facts.is_in_subspace,
              .began_at_rounding =
                  loss.is_large_and_sparse() && prediction.squares <= rounding_of_squares(loss)};
    }
    // A shorter step would move nothing either.
    if (trial.change == 0) {
      break;
    }
    damping.reject(outcome);
  }
  return {.failure = objective.evaluations_left() <= 0 ? Status::MaxEval : judge.diagnosis()};
}

void DampedStep::look_at_freedom(const LinearizedLoss& loss, const BoundedSystem& system) {
  // The trace costs as much as the factorisation, and changes slowly.
  const double many = static_cast<double>(loss.linear().all_rows()) / 4;
  if (++steps_ % 10 == 0 && !config_.tunes_decay && loss.is_network() && !loss.is_likelihood() &&
      static_cast<double>(loss.point().numel()) > many) {
    has_much_freedom_ = system.hat_trace() > many;
  }
}

Outcome DampedStep::end_step(Report& report, Outcome outcome) const {
  if (config_.tunes_decay) {
    tuner_.add_to(report);
    return outcome;
  }
  report.weight_decay = report.noise = report.effective_parameters = std::nullopt;
  return outcome == Outcome(Status::MaxIter) && has_much_freedom_
             ? Outcome(Status::MaxIter, Cause::MuchFreedom)
             : outcome;
}

void DampedStep::after_rescue() {
  damping_ = {};
  std::ranges::for_each(solvers_.all(), &SolverKind::forget);
}

void DampedStep::transfer(StateArchive& archive) {
  damping_.transfer(archive);
  tuner_.transfer(archive);
  if (!archive.predates("solver_rank")) {
    for (SolverKind* kind : solvers_.all()) {
      kind->transfer(archive);
    }
  }
}

}  // namespace torchqn::detail
