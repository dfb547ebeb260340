// The L-BFGS step of one problem of a batch: a direction from its pairs, and a search along it.
#pragma once

#include "batch/kernel/pair_ring.h"
#include "batch/kernel/search.h"
#include "model/fit/fit_assessment.h"

namespace torchqn::detail::batch {

/// What the Driver asks of a step. Each of `begin`, `resume` and `retry` either proposes a trial or
/// ends the attempt.
template <class P>
class LbfgsStep {
  using T = P::Entry;

 public:
  struct State {
    PairRing<T>::Memory pairs;
    /// Where the direction of the attempt comes from.
    enum class Source : std::uint8_t {
      Model,
      Gradient,
      GradientAfterModel
    } source = Source::Gradient;
  };

  TORCHQN_ANYWHERE LbfgsStep(const Round& round, const P& problem, State& state)
      : p_(problem),
        state_(state),
        pairs_(problem, state.pairs, round.rules.history_size, problem.numbers) {}

  TORCHQN_ANYWHERE Progress begin(Search<P>& search, const PointStats& point) {
    state_.source = pairs_.find_direction() ? Source::Model : Source::Gradient;
    return state_.source == Source::Model ? search.begin(point, +kUsualGrowth)
                                          : along_gradient(search, point);
  }

  /// Takes in the evaluation of the last trial.
  TORCHQN_ANYWHERE Progress resume(Search<P>& search, double value, bool has_evaluations_left) {
    return search.resume(value, has_evaluations_left);
  }

  /// After a failure: whether there is anything else to try, and the attempt at that.
  [[nodiscard]] TORCHQN_ANYWHERE bool can_retry() const { return state_.source == Source::Model; }
  TORCHQN_ANYWHERE Progress retry(Search<P>& search, const PointStats& point) {
    state_.source = Source::GradientAfterModel;
    return along_gradient(search, point);
  }

  /// Learns from the move to the trial point, which may also be an examination's.
  TORCHQN_ANYWHERE void accept(bool is_own) {
    if (is_own && state_.source == Source::GradientAfterModel) {
      state_.pairs = {};
    }
    pairs_.update();
  }

  // The rest is for a step that has a fit's model at each point.

  TORCHQN_ANYWHERE static void move_to_trial() {}
  TORCHQN_ANYWHERE static std::optional<FitAssessment> assess_fit() { return std::nullopt; }
  TORCHQN_ANYWHERE static uint8_t end_run(Status /*status*/) { return 0; }

 private:
  using Source = State::Source;

  TORCHQN_ANYWHERE Progress along_gradient(Search<P>& search, const PointStats& point) {
    const auto gradient = p_.free_gradient();
    const double move =
        initial_move(point.optimality, p_.dot(abs(gradient), 1), point.magnitude, point.epsilon);
    p_.assign(p_.direction, -move * (gradient / point.optimality));
    return search.begin(point, kGrowthAfterInitialTrial);
  }

  const P& p_;
  State& state_;
  PairRing<T> pairs_;
};

}  // namespace torchqn::detail::batch
