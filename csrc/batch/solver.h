// L-BFGS for one problem of a batch. It takes the course of ClosureLoop, but stops wherever that
// would call the closure, and goes on from there in the next round.
#pragma once

#include <type_traits>

#include "batch/examiner.h"
#include "batch/pair_ring.h"
#include "step/more_thuente.h"
#include "step/trial_judge.h"

namespace torchqn::detail::batch {

template <class T>
class Solver {
 public:
  /// What the evaluation that is under way is for.
  enum class Phase : std::uint8_t { Start, Search, BestTrial, Examination, Finished };
  /// Where the direction of a search comes from.
  enum class Source : std::uint8_t { Model, Gradient, GradientAfterModel, Examination };

  /// All that a problem keeps between rounds, but for its vectors.
  struct State {
    double value = 0;
    int64_t iterations = 0;
    int64_t evaluations = 0;
    StoppingTests::Memory stopping;
    MoreThuente search;
    TrialJudge judge;
    Examiner<T>::Memory examination;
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
        tests_(rules_.tolerances, state.stopping),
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
    if (next == Next::Finish) {
      state_.phase = Phase::Finished;
      // With fixed shapes it is still evaluated.
      p_.fill(p_.trial, [&](int64_t i) { return p_.x[i]; });
    }
  }

  [[nodiscard]] TORCHQN_ANYWHERE Place<T> here() const {
    return Place<T>::current(p_, state_.value);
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
        tests_.begin(here().standing());
        return Next::Iterate;
      case Phase::Search:
        return take_trial();
      case Phase::BestTrial:
        return p_.is_trial_finite() && p_.trial_value < state_.value ? accept(state_.judge.best())
                                                                     : Next::Recover;
      default:
        return resume_examination();
    }
  }

  TORCHQN_ANYWHERE void move_to_trial() {
    p_.fill(p_.x, [&](int64_t i) { return p_.trial[i]; });
    p_.fill(p_.gradient, [&](int64_t i) { return p_.trial_gradient[i]; });
    state_.value = p_.trial_value;
  }

  TORCHQN_ANYWHERE Next iterate() {
    const Standing standing = here().standing();
    if (const auto outcome = tests_.verdict(standing.optimality)) {
      return finish(outcome->status);
    }
    if (state_.iterations >= rules_.max_iter) {
      return finish(Status::MaxIter);
    }
    return tests_.is_due() ? examine(Status::PrecisionLimit) : descend(standing);
  }

  TORCHQN_ANYWHERE Next descend(const Standing& standing) {
    if (pairs_.find_direction(here())) {
      return search(Source::Model, standing);
    }
    aim_down_gradient(standing);
    return search(Source::Gradient, standing);
  }

  TORCHQN_ANYWHERE void aim_down_gradient(const Standing& standing) const {
    const Place<T> place = here();
    const double sum = p_.sum([&](int64_t i) { return std::abs(place.free_gradient(i)); });
    const double move = blind_move(standing.optimality, sum, standing.magnitude, standing.epsilon);
    p_.fill(p_.direction,
            [&](int64_t i) { return -move * (place.free_gradient(i) / standing.optimality); });
  }

  /// Bends the direction into the box. If that spoils the descent, or has just been of no use, it
  /// ends at the first bound instead.
  TORCHQN_ANYWHERE void fit_into_box() {
    const auto room = [&](int64_t i) { return p_.around(i, p_.x[i]); };
    const auto projected = [&](int64_t i) { return ops::limited<T>(room(i), p_.direction[i]); };
    const double speed = p_.largest(
        [&](int64_t i) { return projected(i) == 0 ? 0 : room(i).speed(p_.direction[i]); });
    state_.is_projected = speed > 1;
    if (speed > 1 && (state_.fell_short ||
                      !(p_.sum([&](int64_t i) { return projected(i) * p_.gradient[i]; }) < 0))) {
      const double share = ops::kOvershoot<T> / speed;
      p_.fill(p_.direction, [&](int64_t i) { return share * p_.direction[i]; });
    }
    p_.fill(p_.direction, projected);
  }

  TORCHQN_ANYWHERE Next search(Source source, const Standing& standing) {
    fit_into_box();
    const double slope = p_.sum([&](int64_t i) { return p_.direction[i] * p_.gradient[i]; });
    state_.source = source;
    state_.trials = 0;
    state_.judge = TrialJudge(
        {.noise = standing.noise, .magnitude = standing.magnitude, .epsilon = standing.epsilon});
    state_.judge.aim(slope);
    if (!(slope < 0 && std::isfinite(slope))) {
      return Next::Recover;
    }
    const double speed =
        p_.largest([&](int64_t i) { return p_.around(i, p_.x[i]).speed(p_.direction[i]); });
    const bool is_blind = source == Source::Gradient || source == Source::GradientAfterModel;
    state_.search = MoreThuente({.slope = slope,
                                 .first_step = 1,
                                 .longest_step = std::max(1.0, 1 / speed),
                                 .c1 = kUsualC1,
                                 .most_growth = is_blind ? +kGrowthAfterBlindTrial : +kUsualGrowth},
                                {.c2 = kUsualC2, .is_strong = true});
    return try_step(Phase::Search, state_.search.step());
  }

  TORCHQN_ANYWHERE Next try_step(Phase phase, double step) {
    p_.propose([&](int64_t i) { return p_.x[i] + (step * p_.direction[i]); });
    state_.phase = phase;
    return Next::Evaluate;
  }

  [[nodiscard]] TORCHQN_ANYWHERE double trial_change() const {
    return p_.largest([&](int64_t i) { return p_.trial[i] - p_.x[i]; });
  }

  TORCHQN_ANYWHERE Next take_trial() {
    TrialJudge& judge = state_.judge;
    const double change = trial_change();
    const Sample measured = {
        .step = state_.search.step(),
        .value = p_.is_trial_finite() ? p_.trial_value - state_.value : NAN,
        .slope = p_.sum([&](int64_t i) { return p_.trial_gradient[i] * p_.direction[i]; })};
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
      if (!tests_.is_rescued(here().standing(), p_.trial_value)) {
        return Next::Conclude;
      }
      tests_.resume();
    } else if (state_.source == Source::GradientAfterModel) {
      state_.pairs = {};
    }
    const Place<T> next = Place<T>::trial(p_);
    const Standing standing = next.standing();
    const double slope = state_.judge.slope();
    Progress progress(sample.step * slope, sample.step * sample.slope, -sample.value, 0,
                      trial_change());
    progress.is_stationary =
        tests_.is_stationary(standing, next, sample.step * (sample.slope - slope));
    pairs_.update();
    move_to_trial();
    tests_.record(standing, progress);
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
      const Standing standing = here().standing();
      aim_down_gradient(standing);
      return search(Source::GradientAfterModel, standing);
    }
    const Status failure = state_.judge.diagnosis();
    if (failure == Status::NonFinite) {
      return finish(failure);
    }
    state_.stopping.stage = StoppingTests::Stage::Stuck;
    return examine(failure);
  }

  TORCHQN_ANYWHERE Next examine(Status failure) {
    state_.status = failure;
    state_.phase = Phase::Examination;
    const Place<T> place = here();
    Examiner<T>(place, state_.examination).begin();
    return Next::Evaluate;
  }

  TORCHQN_ANYWHERE Next resume_examination() {
    const Place<T> place = here();
    Examiner<T> examiner(place, state_.examination);
    if (examiner.resume()) {
      return Next::Evaluate;
    }
    const Standing standing = place.standing();
    if (!tests_.is_worth_a_search(standing, examiner.findings())) {
      return Next::Conclude;
    }
    const double share = state_.examination.inquiry.first_share();
    p_.fill(p_.direction, [&](int64_t i) { return share * p_.direction[i]; });
    return search(Source::Examination, standing);
  }

  TORCHQN_ANYWHERE Next conclude() {
    const Place<T> place = here();
    const Standing standing = place.standing();
    tests_.conclude(standing, place, Examiner<T>(place, state_.examination).findings(),
                    state_.status);
    if (state_.stopping.stage == StoppingTests::Stage::Running) {
      return descend(standing);
    }
    const auto outcome = tests_.verdict(standing.optimality);
    return finish(outcome ? outcome->status : state_.status);
  }

  const Rules& rules_;
  const Problem<T>& p_;
  State& state_;
  StoppingTests tests_;
  PairRing<T> pairs_;
};

}  // namespace torchqn::detail::batch
