#pragma once

#include <variant>

#include "step/step_rule.h"
#include "stopping/run_state.h"

namespace torchqn::detail {

class Examination;

/// All that an optimizer's loop knows about stopping. CONTRIBUTING.md has a diagram.
///
/// A run goes on for as long as each step() starts with the loss and gradient that the last one
/// ended with, so dividing it into calls changes nothing.
class Stopping {
 public:
  struct Config {
    Tolerances tolerances;
    int64_t options_digest;
  };

  /// How an examination may search for a lower point.
  struct Search {
    /// Whoever asks for a fixed step gets no other.
    bool is_allowed;
    double max_step;
    bool needs_direction_product;
  };

  /// The end of the step(), or a move to the workspace's trial point, for the loop to accept.
  using Decision = std::variant<Outcome, Attempt>;

  void configure(Config config) { config_ = config; }

  /// At the start of a step(), and after each iteration. Empty unless the run has ended.
  std::optional<Outcome> begin_step(Workspace& workspace);
  std::optional<Outcome> after_iteration(Workspace& workspace, Model& model);
  /// For a reason that the method has found.
  Outcome end_run(Outcome outcome) {
    run_.resume();
    run_.ending = outcome;
    return outcome;
  }
  /// Adds to the outcome of a step() what only several of them can show.
  Outcome end_step(const Report& report, Outcome outcome, bool has_search);

  /// Takes in the move from `origin` to the workspace's trial point, before that is accepted.
  void record(const Workspace& workspace, const Point& origin, const Attempt& attempt,
              bool is_monotone);

  /// Empty if the method should make its own next step.
  std::optional<Decision> examine_if_stalled(Workspace& workspace, Model& model,
                                             const Search& search);
  /// For a method that could make no step.
  Decision examine_failure(Workspace& workspace, Model& model, const Search& search,
                           Status failure);

  /// Evaluates the current point again. If the result differs, the objective is noisy, and bad
  /// draws are the likely cause of a lack of progress. The new one is then taken, and it returns
  /// true.
  bool reevaluate_if_noisy(Workspace& workspace);

  void transfer(StateArchive& archive);

 private:
  /// What one examination works with.
  struct Inquiry {
    Workspace& workspace;
    Model& model;
    const Search& search;
    Status failure;
    /// Whether the next step() can take it up again if the evaluations run out.
    bool can_wait;
  };

  /// Tells a plateau from a minimum, if the gradient is exactly zero.
  void examine_zero_gradient(Workspace& workspace);
  /// Has a fit's own model confirm or overrule what the last iteration seemed to show.
  void review_fit(Workspace& workspace, Model& model);
  std::optional<Decision> examine(Workspace& workspace, Model& model, const Search& search,
                                  Status failure);
  /// These two judge the parameters that are as fine as `point.epsilon`. The first is empty if it
  /// cannot decide, and the second if the run goes on.
  std::optional<Decision> examine_as_fit(const Inquiry& inquiry, const PointStats& point);
  std::optional<Decision> examine_by_probe(const Inquiry& inquiry, const PointStats& point);
  /// Empty unless the search makes progress or runs out of evaluations.
  std::optional<Decision> search_for_progress(const Inquiry& inquiry, Examination& examination,
                                              const PointStats& point);
  void remember(const Point& point);

  Config config_{};
  RunState run_;
  /// What the run was last known under: the point's loss and gradient, and the options.
  double value_ = 0;
  double gradient_squares_ = 0;
  int64_t options_digest_ = 0;
  int64_t reevaluations_ = 0;
  /// Whether the last iteration lowered the loss by only a small share of it.
  bool has_gained_little_ = false;
  bool is_at_rounding_ = false;
  /// Whether it fell by far more than its slope allows, as it does after a lucky draw.
  bool has_gained_too_much_ = false;
  /// Whether this step() has seen two losses at one point.
  bool has_seen_noise_ = false;
  /// Whether the last step() ran out of evaluations before its first iteration.
  bool lacked_evaluations_ = false;
};

}  // namespace torchqn::detail
