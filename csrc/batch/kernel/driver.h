// Drives one problem of a batch. It takes the course of ClosureLoop, but stops wherever that would
// call the closure, and goes on from there in the next round. How to move is the business of
// `Step`.
#pragma once

#include <type_traits>

#include "batch/kernel/search.h"
#include "stopping/fit_test.h"
#include "stopping/newton_probe.h"
#include "stopping/run_state.h"

namespace torchqn::detail::batch {

template <class P, template <class> class StepOf>
class Driver {
  using T = P::Entry;
  using Step = StepOf<P>;

 public:
  /// What the evaluation that is under way is for.
  enum class Phase : std::uint8_t {
    Start,
    Attempt,
    Examination,
    SearchOfExamination,
    CoarseProbe,
    Finished
  };

  /// All that a problem keeps between rounds, but for its vectors.
  struct State {
    double value = 0;
    int64_t iterations = 0;
    int64_t evaluations = 0;
    double first_magnitude = 0;
    int32_t runaway_evaluations = 0;
    RunState run;
    SearchState search;
    NewtonProbeState probe;
    Step::State step;
    Phase phase = Phase::Start;
    /// Why the run has ended, or why it is being examined.
    Status status = Status::Stopped;
    uint8_t doubts = 0;
  };
  static_assert(std::is_trivially_copyable_v<State>);

  /// Takes one of a round's problems as far as its next trial, or to its end.
  TORCHQN_ANYWHERE static void advance(const Round& round, int64_t item, auto size) {
    const P problem(round, item, size);
    State& state = static_cast<State*>(round.states)[round.slots[item]];
    if (round.evaluations[problem.index] == 0) {
      state = {};
    }
    if (state.phase != Phase::Finished) {
      Driver(round, item, problem, state).run();
      round.values[problem.index] = state.value;
      round.iterations[problem.index] = state.iterations;
      round.evaluations[problem.index] = state.evaluations;
    }
    round.statuses[item] = state.phase == Phase::Finished
                               ? static_cast<uint8_t>(state.status) + state.doubts
                               : kStillRunning;
  }

 private:
  /// What to do next. These functions return it rather than call it, since they would recurse.
  enum class Next : std::uint8_t { Evaluate, Iterate, Recover, Conclude, Finish };

  TORCHQN_ANYWHERE Driver(const Round& round, int64_t item, const P& problem, State& state)
      : round_(round),
        item_(item),
        rules_(round.rules),
        p_(problem),
        state_(state),
        search_(problem, state.search),
        step_(round, problem, state.step) {}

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
      state_.doubts = step_.end_run(state_.status);
      state_.phase = Phase::Finished;
      // With fixed shapes it is still evaluated.
      p_.assign(p_.trial, p_.x);
    }
  }

  TORCHQN_ANYWHERE const PointStats& stats() {
    if (!has_stats_) {
      stats_ = p_.stats(state_.value);
      has_stats_ = true;
    }
    return stats_;
  }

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
      case Phase::Attempt:
        return after_trial(
            step_.resume(search_, state_.value, state_.evaluations < rules_.max_eval));
      case Phase::SearchOfExamination:
        return after_trial(search_.resume(state_.value, state_.evaluations < rules_.max_eval));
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
    has_stats_ = false;
    step_.move_to_trial();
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
    state_.phase = Phase::Attempt;
    return after_start(step_.begin(search_, point));
  }

  TORCHQN_ANYWHERE Next after_start(Progress progress) {
    if (progress == Progress::AtMinimum) {
      return finish(Status::ChangeTolerance);
    }
    return progress == Progress::Proposed ? Next::Evaluate : Next::Recover;
  }

  TORCHQN_ANYWHERE Next after_trial(Progress progress) {
    return progress == Progress::Accepted ? accept() : after_start(progress);
  }

  TORCHQN_ANYWHERE Next accept() {
    const bool is_own = state_.phase == Phase::Attempt;
    if (!is_own) {
      if (!state_.run.made_progress(stats(), p_.trial_value, rules_.tolerances)) {
        return Next::Conclude;
      }
      state_.run.resume();
    }
    const StepStats step = search_.take_step();
    // An examination's vector, which is idle meanwhile.
    const Vector<T> previous_gradient = p_.row(Row::Change);
    p_.assign(previous_gradient, p_.gradient);
    step_.accept(is_own);
    move_to_trial();
    state_.run.record(stats(), p_, previous_gradient, step, rules_.tolerances);
    ++state_.iterations;
    review_fit();
    return Next::Iterate;
  }

  TORCHQN_ANYWHERE void review_fit() {
    if (state_.run.ending == Outcome(Status::GradientTolerance) && !rules_.tolerances.change) {
      if (const auto fit = step_.assess_fit(); fit && overrules_gradient_test(*fit)) {
        state_.run.resume();
      }
    }
  }

  /// After an attempt or a search that has failed.
  TORCHQN_ANYWHERE Next recover() {
    if (state_.evaluations >= rules_.max_eval) {
      return finish(Status::MaxEval);
    }
    if (state_.phase == Phase::SearchOfExamination) {
      return Next::Conclude;
    }
    if (step_.can_retry()) {
      return after_start(step_.retry(search_, stats()));
    }
    const Status failure = search_.diagnosis();
    return failure == Status::NonFinite ? finish(failure) : examine(failure);
  }

  TORCHQN_ANYWHERE Next examine(Status failure) {
    if (!state_.run.is_for_probe_alone(state_.value, rules_.tolerances) &&
        !stats().has_zero_gradient) {
      if (const auto fit = step_.assess_fit(); fit && is_within_rounding(*fit)) {
        return finish(Status::ChangeTolerance);
      }
    }
    state_.status = failure;
    state_.phase = Phase::Examination;
    ProbedProblem<T> vectors(round_, item_);
    NewtonProbe(stats(), vectors, state_.probe).begin(state_.run.may_vanish(state_.value));
    return Next::Evaluate;
  }

  TORCHQN_ANYWHERE Next resume_examination() {
    const PointStats point = stats();
    ProbedProblem<T> vectors(round_, item_);
    NewtonProbe probe(point, vectors, state_.probe);
    if (probe.resume()) {
      return Next::Evaluate;
    }
    if (!is_worth_a_search(point, probe.findings(), rules_.tolerances)) {
      return Next::Conclude;
    }
    p_.assign(p_.direction, probe.first_trial() * p_.direction);
    state_.phase = Phase::SearchOfExamination;
    return after_start(search_.begin(point, kUsualGrowth));
  }

  TORCHQN_ANYWHERE Next conclude() {
    const PointStats point = stats();
    ProbedProblem<T> vectors(round_, item_);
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
    ProbedProblem<T> vectors(round_, item_);
    NewtonProbe probe(as_if_float32(point), vectors, state_.probe);
    if (probe.resume()) {
      return Next::Evaluate;
    }
    const bool is_minimum = is_minimum_within_noise(point, probe.findings(), rules_.tolerances);
    return finish(is_minimum ? Status::ChangeTolerance : state_.status);
  }

  const Round& round_;
  int64_t item_;
  const Rules& rules_;
  const P& p_;
  State& state_;
  Search<P> search_;
  Step step_;
  /// Of the accepted point, within this round.
  PointStats stats_ = {};
  bool has_stats_ = false;
};

}  // namespace torchqn::detail::batch
