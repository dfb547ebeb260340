#pragma once

#include <functional>
#include <limits>
#include <optional>

#include "model/model.h"

namespace torchqn::detail {

/// One attempt to move from an origin.
struct Attempt {
  /// Empty if the workspace's trial point has been accepted.
  std::optional<Status> failure;
  /// The multiple of the workspace's direction that was taken.
  double step = 0;
  /// The slope at the origin along that direction.
  double slope = 0;
  /// How much the objective fell.
  double decrease = 0;
  /// Whether the direction was -Hg for the model's H.
  bool follows_model = false;
  /// Whether the direction came from a solve that was cut short, so that a small step shows
  /// nothing.
  bool is_truncated = false;
  /// Whether it was sought among a few directions.
  bool is_in_subspace = false;
  /// Whether the residuals were already as small as their rounding.
  bool began_at_rounding = false;
};

/// The circumstances of an attempt.
struct Start {
  const Point& origin;
  /// The greatest Euclidean distance to go.
  double max_distance;
  /// A second attempt, which trusts nothing learned so far.
  bool is_retry = false;
  /// Whether the Hessian times the direction is wanted afterwards.
  bool needs_direction_product = false;
  /// Offers a rejected trial point to the model.
  std::function<void()> on_rejection = {};
};

/// What a rule that tunes the objective has done after an iteration.
enum class Retuning : std::uint8_t { None, NewObjective, Finished };

/// Decides how far to go.
class StepRule : public Part {
 public:
  /// A failed attempt leaves the rule's own state as it was.
  virtual Attempt attempt(Workspace& workspace, Model& model, const Start& start) = 0;

  /// Called when an examination has found progress that the rule's own steps had missed.
  virtual void after_rescue() {}

  /// After each iteration, and after one that has found no step. It may evaluate the current point
  /// anew.
  virtual Retuning retune(Workspace& /*workspace*/) { return Retuning::None; }
  /// Adds what it knows to the end of a step().
  virtual Outcome end_step(Report& /*report*/, Outcome outcome) const { return outcome; }

  /// Whether it never accepts a rise of the objective.
  [[nodiscard]] virtual bool is_monotone() const { return true; }
  /// Whether a failed attempt is worth repeating without the model, along the gradient.
  [[nodiscard]] virtual bool can_retry() const { return true; }
  /// Whether it has learned anything that a retry would do without.
  [[nodiscard]] virtual bool has_memory() const { return false; }
};

}  // namespace torchqn::detail
