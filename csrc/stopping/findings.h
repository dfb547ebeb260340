// What an examination finds, and the numbers that it goes by. There is no torch in here.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "ops/anywhere.h"

namespace torchqn::detail {

enum class Finding : std::uint8_t {
  Resolved,    ///< The step accounts for the gradient, so `decrease` is all that there is to gain.
  Unresolved,  ///< Some of the gradient is left, where the curvature is negative or too slight.
  Kink,        ///< The gradient jumps near the point.
};

struct Findings {
  Finding kind;
  /// What Newton's step promises.
  double decrease;
  /// What the loss would gain, to first order, if one entry changed by its natural size or by 1.
  double gain;
  /// How much of the loss is explained by the rounding of the parameters.
  double rounding;
};

/// The scalar side of an examination: its limits, and the account of its conjugate gradients. They
/// run in units of the widths and the energy, where the Hessian's diagonal is about 1.
struct Inquiry {
  /// Each round at least halves the decades by which a width is wrong.
  static constexpr int64_t kMostRounds = 10;
  /// The size that a parameter of exactly zero is first taken to have.
  static constexpr double kSizeOfZero = 1e-6;
  /// Of the widths, after a probe that was not finite.
  static constexpr double kRetreat = 1e-2;
  /// A response is a sum of terms with random signs, so one that is somewhat small means nothing.
  static constexpr double kNear = 5;
  static constexpr double kMostGrowth = 1e3;
  /// A width that spans many of its entry's own Newton steps has found all that there is to find.
  static constexpr double kAmpleResponse = 30;
  /// A width must stay well above its entry's rounding, or a kink would shrink it to nothing.
  static constexpr double kLeastShare = 0.1;
  /// On a smooth loss the gradient changes in proportion to the step, but for a share of about the
  /// fineness.
  static constexpr double kMostDeparture = 0.25;

  Inquiry() = default;
  TORCHQN_ANYWHERE explicit Inquiry(double epsilon)
      : epsilon(epsilon), fineness(std::min(0.1, std::sqrt(10 * epsilon))) {}

  TORCHQN_ANYWHERE static int64_t most_products(int64_t size) {
    return std::min<int64_t>(40, (2 * size) + 2);
  }

  /// Takes a step along a conjugate direction whose largest entry is `largest`.
  TORCHQN_ANYWHERE void advance(double length, double largest) {
    step_in_widths += length * largest;
    decrease += energy * length * squares / 2;
  }

  /// Below this, the curvature that the differences show along a direction is their own error.
  [[nodiscard]] TORCHQN_ANYWHERE double least_curvature(double squared_length) const {
    return std::min(10 * fineness * fineness, 1e-2) * squared_length;
  }

  /// Whether a residual with this largest entry is worth nothing, at a loss with this noise.
  [[nodiscard]] TORCHQN_ANYWHERE bool is_negligible(double residual, double value,
                                                    double noise) const {
    constexpr double kLeftOver = 1e-4;
    const double negligible =
        (kLeftOver * std::min(1.0, std::abs(value))) + noise + (epsilon * epsilon * stiffness);
    return residual * energy / fineness <= std::max(negligible, kLeftOver * decrease);
  }

  /// The share of Newton's step at which no entry goes farther than half its natural size.
  [[nodiscard]] TORCHQN_ANYWHERE double first_share() const {
    return std::min(1.0, 0.5 / (fineness * step_in_widths));
  }

  // The loss of a fit is a sum of squared residuals, and each is wrong by the rounding of the
  // model.
  [[nodiscard]] TORCHQN_ANYWHERE Findings findings(double value, double gain) const {
    constexpr double kRoundings = 4;
    const double error = kRoundings * epsilon * std::sqrt(stiffness);
    return {.kind = finding,
            .decrease = decrease,
            .gain = gain,
            .rounding = error * (error + std::sqrt(std::abs(value)))};
  }

  double epsilon = 0;
  /// The relative size of a probe.
  double fineness = 0;
  /// Moving one entry by its width changes the loss, at second order, by about this.
  double energy = 0;
  /// The sum of each entry's curvature times its square.
  double stiffness = 0;
  /// Of the residual.
  double squares = 0;
  double step_in_widths = 0;
  double decrease = 0;
  Finding finding = Finding::Unresolved;
};

}  // namespace torchqn::detail
