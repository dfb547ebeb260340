// L-BFGS for one problem of a batch. It takes the course of ClosureLoop, but stops wherever that
// would call the closure, and goes on from there in the next round.
#pragma once

#include <type_traits>

#include "batch/pair_ring.h"
#include "step/more_thuente.h"
#include "step/trial_judge.h"
#include "stopping/newton_probe.h"
#include "stopping/run_state.h"

namespace torchqn::detail::batch {

template <class T>
class Solver {
 public:
  /// What the evaluation that is under way is for.
  enum class Phase : std::uint8_t { Start, Search, BestTrial, Examination, CoarseProbe, Finished };
  /// Where the direction of a search comes from.
  enum class Source : std::uint8_t { Model, Gradient, GradientAfterModel, Examination };

  /// All that a problem keeps between rounds, but for its vectors.
  struct State {
    double value = 0;
    int64_t iterations = 0;
    int64_t evaluations = 0;
    double first_magnitude = 0;
    int32_t runaway_evaluations = 0;
    RunState run;
    MoreThuente search;
    TrialJudge judge;
    NewtonProbeState probe;
    PairRing<T>::Memory pairs;
    uint8_t trials = 0;
    Phase phase = Phase::Start;
    Source source = Source::Gradient;
    /// Why the run has ended, or why it is being examined.
    Status status = Status::Stopped;
    /// Whether the last search stopped short of the end of a projected direction.
    bool fell_short = false;
    bool is_projected = false;
  };
  static_assert(std::is_trivially_copyable_v<State>);

  /// Takes one of a round's problems as far as its next trial, or to its end.
  TORCHQN_ANYWHERE static void advance(const Round& round, int64_t slot) {
    const int64_t index = round.problems[slot];
    State& state = static_cast<State*>(round.states)[index];
    if (round.is_first) {
      state = {};
    }
    if (state.phase != Phase::Finished) {
      const Problem<T> problem(round, slot, index);
      Solver(round, index, problem, state).run();
      round.values[index] = state.value;
      round.iterations[index] = state.iterations;
      round.evaluations[index] = state.evaluations;
    }
    round.statuses[slot] =
        state.phase == Phase::Finished ? static_cast<uint8_t>(state.status) : kStillRunning;
  }

 private:
  /// What to do next. These functions return it rather than call it, since they would recurse.
  enum class Next : std::uint8_t { Evaluate, Iterate, Recover, Conclude, Finish };

  TORCHQN_ANYWHERE Solver(const Round& round, int64_t index, const Problem<T>& problem,
                          State& state)
      : rules_(round.rules),
        p_(problem),
        state_(state),
        pairs_(problem, state.pairs, rules_.history_size,
               round.weights + (index * rules_.history_size)) {}

  TORCHQN_ANYWHERE void run() {
    ++state_.evaluations;
    Next next = receive();
    while (next != Next::Evaluate && next != Next::Finish) {
      if (next == Next::Iterate) {
        next = iterate();
      } else {
        next = next == Next::Recover ? recover() : conclude();
      }
    }
    if (next == Next::Evaluate && state_.evaluations >= rules_.max_eval) {
      next = finish(Status::MaxEval);
    }
    if (next == Next::Evaluate && has_run_away()) {
      next = finish(Status::NonFinite);
    }
    if (next == Next::Finish) {
      state_.phase = Phase::Finished;
      // With fixed shapes it is still evaluated.
      p_.assign(p_.trial, p_.x);
    }
  }

  [[nodiscard]] TORCHQN_ANYWHERE PointStats stats() const { return p_.stats(state_.value); }

  TORCHQN_ANYWHERE bool has_run_away() {
    const double limit = threshold::kRunawayGrowth * std::max(1.0, state_.first_magnitude);
    return state_.value < 0 && p_.largest(p_.x) > limit &&
           ++state_.runaway_evaluations > threshold::kRunawayEvaluations;
  }

  TORCHQN_ANYWHERE Next finish(Status status) {
    state_.status = status;
    return Next::Finish;
  }

  TORCHQN_ANYWHERE Next receive() {
    switch (state_.phase) {
      case Phase::Start:
        move_to_trial();
        if (!p_.is_trial_finite()) {
          return finish(Status::NonFinite);
        }
        state_.run = RunState::starting_at(stats());
        state_.first_magnitude = p_.largest(p_.x);
        return Next::Iterate;
      case Phase::Search:
        return take_trial();
      case Phase::BestTrial:
        return p_.is_trial_finite() && p_.trial_value < state_.value ? accept(state_.judge.best())
                                                                     : Next::Recover;
      case Phase::CoarseProbe:
        return resume_coarse_probe();
      default:
        return resume_examination();
    }
  }

  TORCHQN_ANYWHERE void move_to_trial() {
    p_.assign(p_.x, p_.trial);
    p_.assign(p_.gradient, p_.trial_gradient);
    state_.value = p_.trial_value;
  }

  TORCHQN_ANYWHERE Next iterate() {
    const PointStats point = stats();
    if (const auto outcome = state_.run.outcome(point.optimality, rules_.tolerances)) {
      return finish(outcome->status);
    }
    if (state_.iterations >= rules_.max_iter && !point.has_zero_gradient) {
      return finish(Status::MaxIter);
    }
    return state_.run.stall == Stall::None ? descend(point) : examine(Status::PrecisionLimit);
  }

  TORCHQN_ANYWHERE Next descend(const PointStats& point) {
    return pairs_.find_direction() ? search(Source::Model, point)
                                   : search_along_gradient(Source::Gradient, point);
  }

  TORCHQN_ANYWHERE Next search_along_gradient(Source source, const PointStats& point) {
    const auto gradient = p_.free_gradient();
    const double move =
        initial_move(point.optimality, p_.dot(abs(gradient), 1), point.magnitude, point.epsilon);
    p_.assign(p_.direction, -move * (gradient / point.optimality));
    return search(source, point);
  }

  /// Bends the direction into the box. If that spoils the descent, or has just been of no use, it
  /// ends at the first bound instead.
  TORCHQN_ANYWHERE void fit_into_box() {
    const auto projected = [&](int64_t i) {
      return ops::limited<T>(p_.around(i), p_.direction(i));
    };
    const double speed = p_.largest(
        [&](int64_t i) { return projected(i) == 0 ? 0 : p_.around(i).speed(p_.direction(i)); });
    state_.is_projected = speed > 1;
    if (speed > 1 && (state_.fell_short || !(p_.dot(projected, p_.gradient) < 0))) {
      p_.assign(p_.direction, ops::kOvershoot<T> / speed * p_.direction);
    }
    p_.assign(p_.direction, projected);
  }

  TORCHQN_ANYWHERE Next search(Source source, const PointStats& point) {
    fit_into_box();
    const double slope = p_.dot(p_.direction, p_.gradient);
    state_.source = source;
    state_.trials = 0;
    state_.judge = TrialJudge({.value = point.value,
                               .noise = point.noise,
                               .magnitude = point.magnitude,
                               .epsilon = point.epsilon});
    state_.judge.start_line(slope);
    if (!(slope < 0 && std::isfinite(slope))) {
      return Next::Recover;
    }
    const double speed = p_.largest([&](int64_t i) { return p_.around(i).speed(p_.direction(i)); });
    const bool is_unscaled = source == Source::Gradient || source == Source::GradientAfterModel;
    state_.search =
        MoreThuente({.slope = slope,
                     .first_step = 1,
                     .longest_step = std::max(1.0, 1 / speed),
                     .c1 = kUsualC1,
                     .most_growth = is_unscaled ? +kGrowthAfterInitialTrial : +kUsualGrowth},
                    {.c2 = kUsualC2, .is_strong = true});
    return try_step(Phase::Search, state_.search.step());
  }

  TORCHQN_ANYWHERE Next try_step(Phase phase, double step) {
    p_.propose(p_.x, p_.direction, step);
    state_.phase = phase;
    return Next::Evaluate;
  }

  [[nodiscard]] TORCHQN_ANYWHERE double trial_change() const { return p_.largest(p_.trial - p_.x); }

  TORCHQN_ANYWHERE Next take_trial() {
    TrialJudge& judge = state_.judge;
    const double change = trial_change();
    const Sample measured = {.step = state_.search.step(),
                             .value = p_.is_trial_finite() ? p_.trial_value - state_.value : NAN,
                             .slope = p_.dot(p_.trial_gradient, p_.direction)};
    const Sample sample = judge.judge(measured, change);
    const bool is_best = judge.keep_if_best(measured, kUsualC1);
    if (state_.search.accepts(sample)) {
      return change > 0 ? accept(sample) : Next::Recover;
    }
    if (++state_.trials < kUsualTrials && state_.evaluations < rules_.max_eval &&
        !judge.is_exhausted() && state_.search.has_step()) {
      return try_step(Phase::Search, state_.search.step());
    }
    if (is_best) {
      return accept(sample);
    }
    // This is rare, so evaluating the best trial again is better than a vector for its gradient.
    return judge.best().step > 0 ? try_step(Phase::BestTrial, judge.best().step) : Next::Recover;
  }

  TORCHQN_ANYWHERE Next accept(const Sample& sample) {
    if (state_.source == Source::Examination) {
      if (!state_.run.made_progress(stats(), p_.trial_value, rules_.tolerances)) {
        return Next::Conclude;
      }
      state_.run.resume();
    } else if (state_.source == Source::GradientAfterModel) {
      state_.pairs = {};
    }
    const StepStats step = {.first_slope = sample.step * state_.judge.slope(),
                            .last_slope = sample.step * sample.slope,
                            .decrease = -sample.value,
                            .parameter_change = trial_change()};
    // An examination's vector, which is idle meanwhile.
    const Vector<T> previous_gradient = p_.row(Row::Change);
    p_.assign(previous_gradient, p_.gradient);
    pairs_.update();
    move_to_trial();
    state_.run.record(stats(), p_, previous_gradient, step, rules_.tolerances);
    state_.fell_short = state_.is_projected && sample.step < 1;
    ++state_.iterations;
    return Next::Iterate;
  }

  /// After a search that has failed.
  TORCHQN_ANYWHERE Next recover() {
    if (state_.evaluations >= rules_.max_eval) {
      return finish(Status::MaxEval);
    }
    if (state_.source == Source::Examination) {
      return Next::Conclude;
    }
    if (state_.source == Source::Model) {
      return search_along_gradient(Source::GradientAfterModel, stats());
    }
    const Status failure = state_.judge.diagnosis();
    return failure == Status::NonFinite ? finish(failure) : examine(failure);
  }

  TORCHQN_ANYWHERE Next examine(Status failure) {
    state_.status = failure;
    state_.phase = Phase::Examination;
    ProbedProblem<T> vectors(p_);
    NewtonProbe(stats(), vectors, state_.probe).begin(state_.run.may_vanish(state_.value));
    return Next::Evaluate;
  }

  TORCHQN_ANYWHERE Next resume_examination() {
    const PointStats point = stats();
    ProbedProblem<T> vectors(p_);
    NewtonProbe probe(point, vectors, state_.probe);
    if (probe.resume()) {
      return Next::Evaluate;
    }
    if (!is_worth_a_search(point, probe.findings(), rules_.tolerances)) {
      return Next::Conclude;
    }
    p_.assign(p_.direction, probe.first_trial() * p_.direction);
    return search(Source::Examination, point);
  }

  TORCHQN_ANYWHERE Next conclude() {
    const PointStats point = stats();
    ProbedProblem<T> vectors(p_);
    const Findings findings = NewtonProbe(point, vectors, state_.probe).findings();
    const auto outcome = state_.run.conclude(point, findings, rules_.tolerances, state_.status);
    if (!outcome) {
      return descend(point);
    }
    if (!needs_coarse_probe(point, outcome->status, rules_.tolerances)) {
      return finish(outcome->status);
    }
    state_.status = outcome->status;
    state_.phase = Phase::CoarseProbe;
    NewtonProbe(as_if_float32(point), vectors, state_.probe).begin();
    return Next::Evaluate;
  }

  TORCHQN_ANYWHERE Next resume_coarse_probe() {
    const PointStats point = stats();
    ProbedProblem<T> vectors(p_);
    NewtonProbe probe(as_if_float32(point), vectors, state_.probe);
    if (probe.resume()) {
      return Next::Evaluate;
    }
    const bool is_minimum = is_minimum_within_noise(point, probe.findings(), rules_.tolerances);
    return finish(is_minimum ? Status::ChangeTolerance : state_.status);
  }

  const Rules& rules_;
  const Problem<T>& p_;
  State& state_;
  PairRing<T> pairs_;
};

}  // namespace torchqn::detail::batch
