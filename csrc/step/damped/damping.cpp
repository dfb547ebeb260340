#include "step/damped/damping.h"

namespace torchqn::detail {
namespace {

constexpr double kGoodRatio = 0.75;

/// Where the model is exact, as that of a linear fit is, the next step may go this much further.
constexpr double kLeap = 1e3;

/// The factor by which the damping falls after a good step.
double fall_after(const Damping::Trial& trial, bool is_likelihood) {
  if (trial.is_exact) {
    return kLeap;
  }
  // Newton's steps on a likelihood tend to gain more than they predict. On networks even dividing
  // by 3, as is usual, made half of the next trials fail.
  return is_likelihood && trial.plain_ratio > 0.95 ? 10 : 2;
}

}  // namespace

double Damping::begin(const LinearizedLoss& loss, bool is_small_fit) {
  growth_ = 1;
  has_rejected_ = false;
  uses_radius_ = is_small_fit;
  is_likelihood_ = loss.is_likelihood();
  if (uses_radius_ && has_radius()) {
    // Cholesky's method can still bear this much, even if the matrix is singular. If the last step
    // had no more, this one may go further.
    constexpr double kNextToNone = 1e-12;
    set(is_set() ? std::clamp(value_ / 100, 1e-30, kNextToNone) : kNextToNone);
  }
  least_ = value_;
  return value_;
}

double Damping::next(BoundedSystem& system) {
  if (!(uses_radius_ && has_radius())) {
    // The growth doubles too, so that a damping that is far too small recovers (Nielsen 1999).
    value_ *= std::exchange(growth_, 2 * growth_);
    return value_;
  }
  // The reciprocal of the length is nearly linear in the damping, and concave, so Newton's method
  // rises to the root (Hebden 1973).
  constexpr int kMostRounds = 20;
  for (int round = 0; round < kMostRounds && std::isfinite(value_); ++round) {
    const double length = system.length_at(value_);
    if (length <= 1.1 * radius_) {
      break;
    }
    const double rise =
        2 * ((length / radius_) - 1) * (length / system.fall_of_squared_length()) * length;
    value_ = rise > 0 && std::isfinite(rise) ? value_ + rise : value_ * 1e6;
  }
  return value_;
}

bool Damping::widens_after(const Trial& trial) {
  const bool widens = uses_radius_ && has_radius() && !has_rejected_ && trial.is_exact &&
                      trial.length > 0.9 * radius_;
  if (widens) {
    set_radius(kLeap * radius_);
    value_ = least_;
  }
  return widens;
}

void Damping::reject(const Trial& trial) {
  has_rejected_ = true;
  if (uses_radius_) {
    const double share = trial.best_share > 0.1 ? std::min(trial.best_share, 0.5) : 0.1;
    const double length = has_radius() && !(trial.length < radius_) ? radius_ : trial.length;
    set_radius(length > 0 ? share * length : 0);
  }
}

void Damping::accept(const Trial& trial, bool is_irrelevant) {
  if (uses_radius_) {
    if (trial.ratio > kGoodRatio) {
      set_radius(std::max(radius_, (trial.is_exact ? kLeap : 2) * trial.length));
    } else if (trial.ratio < 0.25) {
      set_radius(trial.length / 2);
    } else if (!has_radius()) {
      set_radius(trial.length);
    }
  } else if (trial.ratio > kGoodRatio) {
    set(is_irrelevant ? value_ : value_ / fall_after(trial, is_likelihood_));
  } else if (trial.ratio < 0.1) {
    set(2 * value_);
  }
}

void Damping::transfer(StateArchive& archive) {
  archive.magnitude("damping", value_);
  if (!archive.predates("solver_rank")) {
    archive.magnitude("radius", radius_);
  }
}

}  // namespace torchqn::detail
