#pragma once

#include "model/gauss_newton/solvers/bounded_system.h"
#include "vectors/state_archive.h"

namespace torchqn::detail {

/// Chooses the damping of each trial, in one of two ways.
///
/// For a small fit, factoring again costs nothing, so it keeps a radius and takes the least damping
/// whose step is within that (Moré 1978). Near the minimum, that is next to none. For anything else
/// it changes the damping itself by factors.
class Damping {
 public:
  /// What a step's trial has shown.
  struct Trial {
    /// In the norm of the scales.
    double length;
    /// The decrease over the predicted one, with and without the corrections.
    double ratio = 0;
    double plain_ratio = 0;
    /// Whether the prediction was as good as that of a linear fit.
    bool is_exact = false;
    /// The share of the step at which a parabola through the trial has its minimum.
    double best_share = 0;
  };

  [[nodiscard]] bool is_set() const { return value_ > 0; }
  void set(double value) { value_ = std::max(value, std::numeric_limits<double>::min()); }
  [[nodiscard]] bool has_radius() const { return radius_ > 0; }
  void set_radius(double radius) { radius_ = std::min(radius, kLargestRadius); }

  /// Begins an attempt, and returns the least damping that it will try.
  double begin(const LinearizedLoss& loss, bool is_small_fit);
  /// For the next trial.
  double next(BoundedSystem& system);
  /// For a Trial. It is 0 where there is no radius to compare it with.
  [[nodiscard]] double length_of(const Tensor& step, const BoundedSystem& system) const {
    return uses_radius_ ? system.length_of(step) : 0;
  }
  /// Whether a trial was so exact that the radius alone held it back. If so, that has been widened.
  bool widens_after(const Trial& trial);
  void reject(const Trial& trial);
  /// It is not lowered if `is_irrelevant`, which says that it had no part in the step's length.
  void accept(const Trial& trial, bool is_irrelevant);

  void transfer(StateArchive& archive);

 private:
  static constexpr double kLargestRadius = 1e300;

  /// Both are 0 before the first step.
  double value_ = 0;
  double radius_ = 0;
  /// These hold within an attempt.
  double least_ = 0;
  double growth_ = 1;
  bool has_rejected_ = false;
  bool uses_radius_ = false;
  bool is_likelihood_ = false;
};

}  // namespace torchqn::detail
