#pragma once

#include "batch/problem.h"
#include "model/safeguards.h"

namespace torchqn::detail::batch {

/// The Examination of stopping/examination.h for one problem of a batch, which must hand each probe
/// to the next round. It mixes no gradients at a kink. `begin` proposes a probe, and `resume`
/// returns whether it has proposed another; once it has not, Newton's step is the problem's
/// direction.
template <class T>
class Examiner {
 public:
  /// What the probe that is under way is for.
  enum class Probe : std::uint8_t { Widths, Centre, Behind, Ahead, Quarter };

  struct Memory {
    Inquiry inquiry;
    /// Of the rounds of widths, and then of the products.
    int32_t count = 0;
    Probe probe = Probe::Widths;
  };

  TORCHQN_ANYWHERE Examiner(const Place<T>& here, Memory& memory)
      : here_(here),
        p_(here.problem),
        memory_(memory),
        inquiry_(memory.inquiry),
        widths_(p_.row(Row::Widths)),
        residual_(p_.row(Row::Residual)),
        conjugate_(p_.row(Row::Conjugate)),
        behind_(p_.row(Row::Behind)),
        centre_gradient_(p_.row(Row::CentreGradient)) {}

  TORCHQN_ANYWHERE void begin() {
    memory_ = {.inquiry = Inquiry(Problem<T>::kEpsilon)};
    p_.fill(p_.direction, [](int64_t) { return 0; });
    p_.fill(widths_, [&](int64_t i) {
      return inquiry_.fineness * (p_.x[i] == 0 ? Inquiry::kSizeOfZero : std::abs(p_.x[i]));
    });
    probe_widths();
  }

  TORCHQN_ANYWHERE bool resume() {
    const bool is_finite = p_.is_trial_finite();
    if (memory_.probe == Probe::Widths) {
      const bool is_last = ++memory_.count == Inquiry::kMostRounds;
      const bool is_settled = is_finite ? adjust_widths(/*may_grow=*/!is_last) : retreat();
      return is_settled || is_last ? allow_for_box() : probe_widths();
    }
    if (!is_finite) {
      return give_up();
    }
    switch (memory_.probe) {
      case Probe::Centre:
        p_.fill(centre_gradient_, [&](int64_t i) { return p_.trial_gradient[i]; });
        return probe_along(Probe::Behind, -1);
      case Probe::Behind:
        p_.fill(behind_, [&](int64_t i) { return scaled_change(i); });
        return probe_along(Probe::Ahead, 1);
      case Probe::Ahead:
        if (is_kink([&](int64_t i) { return scaled_change(i) + behind_[i]; })) {
          return give_up();
        }
        p_.fill(behind_, [&](int64_t i) { return (scaled_change(i) - behind_[i]) / 2; });
        // Right on a kink the changes to both sides are alike too, but a shorter step has no less.
        return memory_.count == 0 ? probe_along(Probe::Quarter, 0.25) : take_product();
      default:
        return is_kink([&](int64_t i) { return (4 * scaled_change(i)) - behind_[i]; })
                   ? give_up()
                   : take_product();
    }
  }

  [[nodiscard]] TORCHQN_ANYWHERE Findings findings() const {
    const double in_widths =
        p_.largest([&](int64_t i) { return here_.free_gradient(i) * widths_[i]; });
    return inquiry_.findings(here_.value,
                             std::max(here_.first_order_gain(), in_widths / inquiry_.fineness));
  }

 private:
  /// It depends on the round and the entry alone, so no problem's place in the batch matters.
  [[nodiscard]] TORCHQN_ANYWHERE double random_sign(int64_t i) const {
    // The mixing of SplitMix64 (Steele, Lea and Flood 2014).
    uint64_t bits = ((i * Inquiry::kMostRounds) + memory_.count + 1) * 0x9E3779B97F4A7C15U;
    bits = (bits ^ (bits >> 30U)) * 0xBF58476D1CE4E5B9U;
    bits = (bits ^ (bits >> 27U)) * 0x94D049BB133111EBU;
    return (bits >> 63U) == 0 ? 1 : -1;
  }

  [[nodiscard]] TORCHQN_ANYWHERE double half_span(int64_t i) const {
    return (p_.upper[i] - p_.lower[i]) / 2;
  }

  TORCHQN_ANYWHERE bool probe_widths() {
    p_.fill(widths_, [&](int64_t i) { return std::min(widths_[i], half_span(i)); });
    p_.propose([&](int64_t i) {
      const double move = random_sign(i) * widths_[i];
      return p_.x[i] + (p_.around(i, p_.x[i]).speed(move) > 1 ? -move : move);
    });
    return true;
  }

  TORCHQN_ANYWHERE bool retreat() {
    p_.fill(widths_, [&](int64_t i) { return widths_[i] * Inquiry::kRetreat; });
    inquiry_.energy *= Inquiry::kRetreat * Inquiry::kRetreat;
    return false;
  }

  /// Moves the widths towards those that the last probe suggests. Returns whether they were near.
  TORCHQN_ANYWHERE bool adjust_widths(bool may_grow) {
    const double fineness = inquiry_.fineness;
    const auto response = [&](int64_t i) {
      return std::abs(p_.trial_gradient[i] - p_.gradient[i]);
    };
    double& energy = inquiry_.energy;
    if (energy == 0) {
      energy = std::max(p_.largest([&](int64_t i) { return response(i) * widths_[i]; }),
                        fineness * fineness * std::abs(here_.value));
      energy =
          energy > 0 ? energy : p_.largest([&](int64_t i) { return widths_[i] * p_.gradient[i]; });
    }
    bool is_near = true;
    for (int64_t i = 0; i < p_.size; ++i) {
      const double width = widths_[i];
      if (width == 0) {
        continue;
      }
      const double size = std::abs(p_.x[i]);
      double factor =
          std::fmin(std::sqrt(energy / (response(i) * width)), may_grow ? Inquiry::kMostGrowth : 1);
      factor = factor > 1 && factor < Inquiry::kNear ? 1 : factor;
      if (response(i) >= Inquiry::kAmpleResponse * std::abs(p_.gradient[i])) {
        factor = std::min(factor, std::max(std::max(size, 1.0) * fineness / width, 1.0));
      }
      factor = std::max(factor, std::min(size * Inquiry::kLeastShare * fineness / width, 1.0));
      factor = std::min(factor, half_span(i) / width);
      widths_.set(i, width * factor);
      is_near = is_near && factor < Inquiry::kNear && factor > 1 / Inquiry::kNear;
    }
    return is_near;
  }

  /// The curvature is much the same a width from a bound, where probes have room on both sides.
  [[nodiscard]] TORCHQN_ANYWHERE double centre(int64_t i) const {
    return std::min(std::max(p_.x[i], p_.lower[i] + widths_[i]), p_.upper[i] - widths_[i]);
  }

  /// Settles the entries that a bound would stop, and starts the conjugate gradients in the others.
  TORCHQN_ANYWHERE bool allow_for_box() {
    if (!is_normal(inquiry_.energy)) {
      return false;
    }
    for (int64_t i = 0; i < p_.size; ++i) {
      const double slope = p_.gradient[i];
      const double room = (slope > 0 ? p_.lower[i] : p_.upper[i]) - p_.x[i];
      if (std::abs(room) <=
          std::min(std::abs(slope * widths_[i]) / inquiry_.energy, 1.0) * widths_[i]) {
        p_.direction.set(i, room);
        inquiry_.decrease -= room * slope;
        widths_.set(i, 0);
      } else if (widths_[i] > 0) {
        const double size = std::min(std::abs(p_.x[i]) / widths_[i], 1 / inquiry_.fineness);
        inquiry_.stiffness += inquiry_.energy * size * size;
      }
      residual_.set(i, -slope * widths_[i] / inquiry_.energy);
      conjugate_.set(i, residual_[i]);
      centre_gradient_.set(i, slope);
    }
    inquiry_.squares = p_.sum([&](int64_t i) { return residual_[i] * residual_[i]; });
    memory_.count = 0;
    if (!(inquiry_.squares > 0 && std::isfinite(inquiry_.squares))) {
      inquiry_.finding = inquiry_.squares == 0 ? Finding::Resolved : Finding::Unresolved;
      return false;
    }
    const bool is_shifted = p_.largest([&](int64_t i) { return centre(i) - p_.x[i]; }) > 0;
    return is_shifted ? probe_along(Probe::Centre, 0) : probe_along(Probe::Behind, -1);
  }

  [[nodiscard]] TORCHQN_ANYWHERE double reach() const {
    return p_.largest([&](int64_t i) { return conjugate_[i]; });
  }

  TORCHQN_ANYWHERE bool probe_along(Probe probe, double share) {
    const double step = share / reach();
    p_.propose([&](int64_t i) { return centre(i) + (step * conjugate_[i] * widths_[i]); });
    memory_.probe = probe;
    return true;
  }

  [[nodiscard]] TORCHQN_ANYWHERE double scaled_change(int64_t i) const {
    return (p_.trial_gradient[i] - centre_gradient_[i]) * widths_[i] / inquiry_.energy;
  }

  template <class Departure>
  TORCHQN_ANYWHERE bool is_kink(const Departure& departure) {
    const bool is_smooth = p_.largest(departure) <= Inquiry::kMostDeparture;
    inquiry_.finding = is_smooth ? inquiry_.finding : Finding::Kink;
    return !is_smooth;
  }

  TORCHQN_ANYWHERE void advance(double length) {
    p_.fill(p_.direction,
            [&](int64_t i) { return p_.direction[i] + (length * conjugate_[i] * widths_[i]); });
    inquiry_.advance(length, reach());
  }

  TORCHQN_ANYWHERE bool give_up() {
    advance(memory_.count == 0 ? 1 : 0);
    return false;
  }

  /// One iteration of conjugate gradients, with the mean change of the gradient in `behind_`.
  TORCHQN_ANYWHERE bool take_product() {
    const double scale = reach();
    const double curvature = scale * p_.sum([&](int64_t i) { return behind_[i] * conjugate_[i]; });
    const double floor =
        inquiry_.least_curvature(p_.sum([&](int64_t i) { return conjugate_[i] * conjugate_[i]; }));
    const double length = inquiry_.squares / std::max(std::abs(curvature), floor);
    advance(length);
    if (curvature < floor) {
      return false;
    }
    p_.fill(residual_, [&](int64_t i) { return residual_[i] - (length * scale * behind_[i]); });
    const double left = p_.largest([&](int64_t i) { return residual_[i]; });
    if (inquiry_.is_negligible(left, here_.value, p_.noise(here_.value))) {
      inquiry_.finding = Finding::Resolved;
      return false;
    }
    const double squares = p_.sum([&](int64_t i) { return residual_[i] * residual_[i]; });
    const double share = squares / std::exchange(inquiry_.squares, squares);
    p_.fill(conjugate_, [&](int64_t i) { return residual_[i] + (share * conjugate_[i]); });
    return ++memory_.count < Inquiry::most_products(p_.size) && is_normal(squares) &&
           probe_along(Probe::Behind, -1);
  }

  const Place<T>& here_;
  const Problem<T>& p_;
  Memory& memory_;
  Inquiry& inquiry_;
  Vector<T> widths_;
  Vector<T> residual_;
  Vector<T> conjugate_;
  Vector<T> behind_;
  Vector<T> centre_gradient_;
};

}  // namespace torchqn::detail::batch
