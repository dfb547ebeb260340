// Examines a stalled point, trusting nothing that the method has learned. From differences of the
// gradient it finds each parameter's scale, and then Newton's step in those scales. There is no
// torch in here.
#pragma once

#include "model/safeguards.h"
#include "stopping/verdict.h"

namespace torchqn::detail {

/// What a probe keeps between evaluations, apart from its vectors.
struct NewtonProbeState {
  /// What the evaluation that is under way is for.
  enum class Purpose : std::uint8_t { Origin, Widths, Centre, Backward, Forward, QuarterForward };

  /// The usual width, as a share of its parameter.
  double relative_probe_size = 0;
  /// Moving one parameter by its width changes the loss, at second order, by about this. In units
  /// of the widths and of this change, the Hessian's diagonal is about 1.
  double probe_loss_change = 0;
  /// The sum of each parameter's curvature times its square.
  double stiffness = 0;
  double residual_squares = 0;
  double step_in_widths = 0;
  double decrease = 0;
  /// The losses of the central difference that is under way.
  double centre_value = 0;
  double backward_value = 0;
  double measured_noise = 0;
  /// Of the rounds of scaling, and then of the iterations of conjugate gradients.
  int32_t count = 0;
  int32_t most_count = 0;
  Purpose purpose = Purpose::Widths;
  Findings::Kind kind = Findings::Kind::Unresolved;
};

/// A batch cannot call its function from here, so the probe stops at each evaluation. `begin` and
/// `resume` return whether they have proposed one. Once they have not, the probe is complete.
///
/// `Vectors` has all that gradient_test.h asks for, with `assign` and `combine`, and:
///
///     lower, upper                 the bounds, which may be infinite
///     propose(base, move, share)   asks for an evaluation at base + share move
///     trial_gradient               its result, with `trial_value` and `is_trial_finite()`
///     evaluations_left()
///     random_signs(round)
///     widths, step                 the results: each parameter's scale, and Newton's step
///     change                       at a kink, how far each scaled gradient entry jumps
///     residual, conjugate, centre_gradient
template <class Vectors>
class NewtonProbe {
 public:
  TORCHQN_ANYWHERE NewtonProbe(const PointStats& point, Vectors& vectors, NewtonProbeState& state)
      : point_(point), v_(vectors), state_(state) {}

  /// If the loss `may_vanish`, it first looks whether the run is heading for zero.
  TORCHQN_ANYWHERE bool begin(bool may_vanish = false) {
    using namespace threshold;
    // To a finer probe, float32 arithmetic behind float64 variables would look like a plateau.
    const double epsilon =
        std::fmax(point_.epsilon, point_.has_zero_gradient ? kFloat32Epsilon : 0);
    const double size = std::fmin(kLargestProbe, std::sqrt(kProbeRoundings * epsilon));
    state_ = {.relative_probe_size = size};
    v_.assign(v_.widths, where(v_.x == 0, +kSizeOfZero, abs(v_.x)) * size);
    v_.assign(v_.step, v_.widths * 0.0);
    return may_vanish && v_.evaluations_left() > 0 ? propose_origin() : start_widths();
  }

  TORCHQN_ANYWHERE bool resume() {
    if (state_.purpose == Purpose::Origin) {
      return is_zero_at_trial() ? conclude(Findings::Kind::Vanishing) : start_widths();
    }
    if (state_.purpose == Purpose::Widths) {
      if (point_.has_zero_gradient && !is_flat_to_trial()) {
        return conclude(Findings::Kind::Stationary);
      }
      const bool is_last = ++state_.count == state_.most_count;
      const bool is_settled = v_.is_trial_finite() ? adjust_widths(!is_last) : retreat();
      if (!is_settled && !is_last) {
        return propose_widths();
      }
      return point_.has_zero_gradient ? conclude(Findings::Kind::Flat)
                                      : start_conjugate_gradients();
    }
    return v_.is_trial_finite() ? continue_product() : give_up();
  }

  [[nodiscard]] TORCHQN_ANYWHERE Findings findings() const {
    using namespace threshold;
    const double in_widths = v_.largest(v_.free_gradient() * v_.widths);
    // The loss of a fit is a sum of squared residuals, each wrong by the rounding of the model.
    const double error = kRoundingsOfResidual * point_.epsilon * std::sqrt(state_.stiffness);
    const double share = std::fmax(kRoundingsOfZero * point_.epsilon, kLeastShareOfZero);
    return {.kind = state_.kind,
            .decrease = state_.decrease,
            .gain = std::max(first_order_gain(v_), in_widths / state_.relative_probe_size),
            .rounding = error * (error + std::sqrt(std::abs(point_.value))),
            .is_zero_to_rounding = is_zero_within(point_, v_, share, point_.magnitude),
            .measured_noise = state_.measured_noise};
  }

  /// The share of Newton's step to try first.
  [[nodiscard]] TORCHQN_ANYWHERE double first_trial() const {
    const double relative_step = state_.relative_probe_size * state_.step_in_widths;
    return std::min(1.0, threshold::kFirstTrialShare / relative_step);
  }

 private:
  using Purpose = NewtonProbeState::Purpose;

  /// Allows at most `most` rounds, and one for every two evaluations. Returns whether that is any.
  TORCHQN_ANYWHERE bool start_counting(int64_t most, int64_t evaluations) {
    state_.count = 0;
    state_.most_count = static_cast<int32_t>(std::min(most, evaluations / 2));
    return state_.most_count > 0;
  }

  TORCHQN_ANYWHERE bool conclude(Findings::Kind kind) {
    state_.kind = kind;
    return false;
  }

  // ---- A minimum of zero, where the parameters that still move are zero too

  TORCHQN_ANYWHERE bool propose_origin() {
    state_.purpose = Purpose::Origin;
    v_.propose(v_.x, where(v_.free_gradient() == 0, 0.0, -v_.x), 1);
    return true;
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_zero_at_trial() const {
    return v_.trial_value == 0 &&
           v_.largest(where(v_.free_gradient() == 0, 0.0, v_.trial_gradient)) == 0;
  }

  // ---- Each parameter's scale, by matrix-free equilibration (Bradley and Murray 2011)

  TORCHQN_ANYWHERE bool start_widths() {
    state_.purpose = Purpose::Widths;
    return start_counting(threshold::kScalingRounds, v_.evaluations_left()) && propose_widths();
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_flat_to_trial() const {
    return v_.trial_value == point_.value && v_.largest(v_.trial_gradient) == 0;
  }

  TORCHQN_ANYWHERE bool propose_widths() {
    v_.assign(v_.widths, clamp_max(v_.widths, (v_.upper - v_.lower) / 2));
    const auto move = v_.random_signs(state_.count) * v_.widths;
    const auto leaves_box = (move > v_.upper - v_.x) | (move < v_.lower - v_.x);
    v_.propose(v_.x, where(leaves_box, -move, move), 1);
    return true;
  }

  TORCHQN_ANYWHERE bool retreat() {
    v_.assign(v_.widths, v_.widths * +threshold::kRetreat);
    state_.probe_loss_change *= threshold::kRetreat * threshold::kRetreat;
    return false;
  }

  /// Moves the widths towards those at which all parameters change the loss alike. Returns whether
  /// they were near those already.
  TORCHQN_ANYWHERE bool adjust_widths(bool may_grow) {
    using namespace threshold;
    const double relative_size = state_.relative_probe_size;
    const auto change = abs(v_.trial_gradient - v_.gradient);
    double& target = state_.probe_loss_change;
    if (target == 0) {
      target = std::max(v_.largest(change * v_.widths),
                        relative_size * relative_size * std::abs(point_.value));
      // A loss that is linear here, and zero, shows only its slope.
      target = target > 0 ? target : v_.largest(v_.widths * v_.gradient);
    }
    const auto wanted =
        clamp_max(nan_to_num(reciprocal(sqrt(change * v_.widths)) * std::sqrt(target), 1),
                  may_grow ? kWidthGrowth : 1);
    const auto most = where(change < abs(v_.gradient) * +kAmpleChange, +kWidthGrowth,
                            clamp_min(clamp_min(abs(v_.x), 1.0) * relative_size / v_.widths, 1.0));
    const auto least = clamp_max(abs(v_.x) * (kLeastWidth * relative_size) / v_.widths, 1.0);
    const auto is_near = (wanted > 1) & (wanted < +kWidthTolerance);
    const auto factors =
        where(v_.widths == 0, 1.0,
              clamp_max(clamp_min(clamp_max(where(is_near, 1.0, wanted), most), least),
                        (v_.upper - v_.lower) / (2 * v_.widths)));
    const bool is_settled = v_.largest(log(factors)) < std::log(kWidthTolerance);
    v_.assign(v_.widths, v_.widths * factors);
    return is_settled;
  }

  // ---- Newton's step, by conjugate gradients in units of the widths

  /// A parameter whose own Newton step would reach a bound goes there, and takes no further part.
  TORCHQN_ANYWHERE void settle_at_bounds() {
    const auto room = where(v_.gradient > 0, v_.lower, v_.upper) - v_.x;
    const auto is_stopped =
        abs(room) <=
        clamp_max(abs(v_.gradient * v_.widths) / state_.probe_loss_change, 1.0) * v_.widths;
    v_.assign(v_.step, where(is_stopped, room, 0.0));
    v_.assign(v_.widths, where(is_stopped, 0.0, v_.widths));
    state_.decrease = -v_.dot(v_.step, v_.gradient);
  }

  /// The curvature is much the same a width from a bound, where probes have room on both sides.
  [[nodiscard]] TORCHQN_ANYWHERE auto centre() const {
    return clamp_max(clamp_min(v_.x, v_.lower + v_.widths), v_.upper - v_.widths);
  }

  TORCHQN_ANYWHERE bool start_conjugate_gradients() {
    const int64_t most = std::min(+threshold::kNewtonIterations, (2 * v_.size) + 2);
    // The centre and the first product's third point take two evaluations.
    if (!is_normal(state_.probe_loss_change) || !start_counting(most, v_.evaluations_left() - 2)) {
      return false;
    }
    settle_at_bounds();
    const auto sizes = where(v_.widths == 0, 0.0,
                             clamp_max(abs(v_.x) / v_.widths, 1 / state_.relative_probe_size));
    state_.stiffness = state_.probe_loss_change * v_.dot(sizes, sizes);
    // An infinite allowance for rounding would pass any point, such as one that has run away.
    if (!std::isfinite(state_.stiffness)) {
      return false;
    }
    v_.assign(v_.residual, v_.gradient * v_.widths / -state_.probe_loss_change);
    v_.assign(v_.conjugate, v_.residual);
    v_.assign(v_.centre_gradient, v_.gradient);
    state_.centre_value = point_.value;
    state_.residual_squares = v_.dot(v_.residual, v_.residual);
    // NaN is 0 / 0, from a change of the loss that is below the range of the vectors' dtype.
    if (!(state_.residual_squares > 0)) {
      return conclude(Findings::Kind::Resolved);
    }
    const bool is_shifted = v_.largest(centre() - v_.x) > 0;
    return std::isfinite(state_.residual_squares) &&
           (is_shifted ? propose(Purpose::Centre, 0) : propose(Purpose::Backward, -1));
  }

  /// The multiple of the conjugate direction that moves some parameter by its whole width.
  [[nodiscard]] TORCHQN_ANYWHERE double probe_length() const {
    return 1 / v_.largest(v_.conjugate);
  }

  TORCHQN_ANYWHERE bool propose(Purpose purpose, double share) {
    state_.purpose = purpose;
    v_.propose(centre(), v_.conjugate * probe_length() * v_.widths, share);
    return true;
  }

  /// Takes in one evaluation of a central difference along the conjugate direction.
  TORCHQN_ANYWHERE bool continue_product() {
    const auto change =
        (v_.trial_gradient - v_.centre_gradient) * v_.widths / state_.probe_loss_change;
    switch (state_.purpose) {
      case Purpose::Centre:
        v_.assign(v_.centre_gradient, v_.trial_gradient);
        state_.centre_value = v_.trial_value;
        return propose(Purpose::Backward, -1);
      case Purpose::Backward:
        v_.assign(v_.change, change);
        state_.backward_value = v_.trial_value;
        return propose(Purpose::Forward, 1);
      case Purpose::Forward:
        if (shows_kink(change + v_.change)) {
          return give_up();
        }
        v_.assign(v_.change, (change - v_.change) / 2);
        measure_noise();
        // Right on a kink the changes to both sides are alike too, but a shorter step has no less.
        return state_.count == 0 ? propose(Purpose::QuarterForward, 0.25) : iterate();
      default:
        return shows_kink((change * 4) - v_.change) ? give_up() : iterate();
    }
  }

  /// The losses and the gradients give the same curvature, up to terms of the fourth order.
  TORCHQN_ANYWHERE void measure_noise() {
    const double by_losses =
        (v_.trial_value - state_.centre_value) + (state_.backward_value - state_.centre_value);
    const double by_gradients =
        state_.probe_loss_change * probe_length() * v_.dot(v_.change, v_.conjugate);
    state_.measured_noise = std::max(state_.measured_noise, std::abs(by_losses - by_gradients));
  }

  TORCHQN_ANYWHERE bool shows_kink(const auto& departure) {
    if (v_.largest(departure) <= threshold::kKinkDeparture) {
      return false;
    }
    state_.kind = Findings::Kind::Kink;
    v_.assign(v_.change, abs(departure));
    return true;
  }

  TORCHQN_ANYWHERE void advance(double length) {
    v_.assign(v_.step, addcmul(v_.step, v_.conjugate, v_.widths, length));
    state_.step_in_widths += length * v_.largest(v_.conjugate);
    state_.decrease += state_.probe_loss_change * length * state_.residual_squares / 2;
  }

  /// With no product at all, the scaled gradient is still a direction to search along.
  TORCHQN_ANYWHERE bool give_up() {
    advance(state_.count == 0 ? 1 : 0);
    return false;
  }

  TORCHQN_ANYWHERE bool iterate() {
    using namespace threshold;
    const double relative_size = state_.relative_probe_size;
    const auto product = v_.change / probe_length();
    const double curvature = v_.dot(product, v_.conjugate);
    const double least_curvature =
        std::fmin(kCurvatureError * relative_size * relative_size, kLargestCurvatureError) *
        v_.dot(v_.conjugate, v_.conjugate);
    const double length = state_.residual_squares / std::max(std::abs(curvature), least_curvature);
    advance(length);
    if (curvature < least_curvature) {
      return false;
    }
    v_.combine(v_.residual, 1, -length, product);
    if (is_residual_negligible()) {
      return conclude(Findings::Kind::Resolved);
    }
    const double squares = v_.dot(v_.residual, v_.residual);
    v_.combine(v_.conjugate, squares / state_.residual_squares, 1, v_.residual);
    state_.residual_squares = squares;
    return ++state_.count < state_.most_count && is_normal(squares) &&
           propose(Purpose::Backward, -1);
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_residual_negligible() const {
    using threshold::kResidualShare;
    const double gain =
        v_.largest(v_.residual) * state_.probe_loss_change / state_.relative_probe_size;
    const double negligible = point_.share_of_loss(kResidualShare) + point_.noise +
                              (point_.epsilon * point_.epsilon * state_.stiffness);
    return gain <= std::max(negligible, kResidualShare * state_.decrease);
  }

  PointStats point_;
  Vectors& v_;
  NewtonProbeState& state_;
};

}  // namespace torchqn::detail
