#include "model/plateau.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>

#include "ops/factorizations.h"

namespace torchqn::detail {
namespace {

using at::Tensor;

/// The lengths of the moves, in units of each value's size or of 1. A longer one is tried only if
/// the loss has ignored the shorter ones, so the function gets no wild value that matters to it.
constexpr auto kLengths = std::to_array({1e-3, 0.03, 0.9, 30.0, 1e3, 3e4, 1e6});

Tensor sizes_of(const EndedFits& fits) { return fits.points.abs().clamp_min(1); }

Tensor rounding_of(const EndedFits& fits) { return 100 * fits.epsilon * fits.losses.abs(); }

/// What each value changes the residuals by, if it moves by its size. Below 1 it is weak.
Tensor effects_of(const EndedFits& fits) {
  return (fits.curvatures.abs() / fits.weak_changes.unsqueeze(1))
      .sqrt_()
      .mul_(sizes_of(fits))
      .nan_to_num_(INFINITY, INFINITY);
}

/// J'J for the chosen values in those units, shifted so that a weak direction has a negative
/// curvature.
Tensor relative_matrices(const EndedFits& fits, const Tensor& is_chosen) {
  const Tensor scales = sizes_of(fits) * is_chosen / fits.weak_changes.sqrt().unsqueeze(1);
  const Tensor scaled = fits.matrices * scales.unsqueeze(1) * scales.unsqueeze(2);
  scaled.diagonal(0, 1, 2).copy_(
      at::where(is_chosen, (fits.curvatures * scales * scales) - 1, 1.0));
  return scaled.nan_to_num_(0, 0, 0);
}

/// A walk in both senses of one direction for each fit, until its loss changes.
class Walk {
 public:
  /// `directions` are in units of the sizes, and zero for a fit that stays.
  Walk(const EndedFits& fits, const Tensor& directions, const Tensor& longest)
      : fits_(fits),
        sizes_(sizes_of(fits)),
        directions_(directions * sizes_),
        is_flat_(directions.ne(0).any(1)),
        is_saturated_(at::zeros_like(is_flat_)),
        largest_change_(at::zeros_like(fits.losses)) {
    const Tensor visible = fits.weak_changes.maximum(rounding_of(fits));
    std::array<Tensor, 2> room = {longest, longest};
    for (size_t i = 0; i < kLengths.size() && is_flat_.any().item<bool>(); ++i) {
      const Sample ahead = sample(room[0].clamp_max(kLengths[i]) * is_flat_);
      const Sample behind = sample(-room[1].clamp_max(kLengths[i]) * is_flat_);
      room = {room[0] * (ahead.length > 0), room[1] * (behind.length > 0)};
      largest_change_ = largest_change_.maximum(ahead.change.abs()).maximum(behind.change.abs());
      const Tensor has_changed = is_flat_ & (largest_change_ > visible);
      judge(has_changed, ahead, behind, visible);
      is_flat_ = is_flat_ & ~has_changed;
      if (!(is_flat_ & (room[0].maximum(room[1]) > kLengths[i])).any().item<bool>()) {
        break;
      }
    }
  }

  [[nodiscard]] const Tensor& largest_change() const { return largest_change_; }
  /// Whether the loss never changed by more than a weak direction does.
  [[nodiscard]] const Tensor& is_flat() const { return is_flat_; }
  /// Whether it changed, but not as around a minimum.
  [[nodiscard]] const Tensor& is_saturated() const { return is_saturated_; }

 private:
  struct Sample {
    Tensor step;
    /// How far it really went, and what it changed. Both are zero if its loss is not finite.
    Tensor length;
    Tensor change;
  };

  /// No value passes a bound or changes its sign. Zero counts as positive.
  [[nodiscard]] Sample sample(const Tensor& step) const {
    const Tensor& x = fits_.points;
    const Tensor moved = x + (directions_ * step.unsqueeze(1));
    const Tensor points = at::where(x * moved < 1e-3 * x * x, 1e-3 * x, moved)
                              .where(x != 0, moved.clamp_min(0))
                              .clamp(fits_.lower, fits_.upper);
    const Tensor change = fits_.losses_at(points) - fits_.losses;
    const Tensor is_finite = change.isfinite();
    return {.step = step,
            .length = ((points - x) / sizes_).abs_().amax(1) * is_finite,
            .change = change.where(is_finite, 0)};
  }

  /// Around a minimum the loss rises on both sides. Where one side has no room, it must rise on the
  /// other as a power from the second to the fourth does.
  void judge(const Tensor& has_changed, const Sample& ahead, const Sample& behind,
             const Tensor& visible) {
    const Tensor is_ahead = ahead.change >= behind.change;
    const Tensor higher = ahead.change.maximum(behind.change);
    const Tensor lower = ahead.change.minimum(behind.change);
    const Tensor has_room = at::where(is_ahead, behind.length >= 0.99 * ahead.length,
                                      ahead.length >= 0.99 * behind.length);
    Tensor is_saturated = (lower < -visible) | (has_room & (lower < 1e-2 * higher));
    if (const Tensor is_open = has_changed & ~has_room & ~is_saturated;
        is_open.any().item<bool>()) {
      const Tensor whole = at::where(is_ahead, ahead.length, -behind.length);
      const Tensor ratio = higher / sample(whole * is_open / 2).change;
      is_saturated = is_saturated | (is_open & ~((ratio > 1.9) & (ratio < 20)));
    }
    is_saturated_ = is_saturated_ | (has_changed & is_saturated);
  }

  const EndedFits& fits_;
  Tensor sizes_;
  Tensor directions_;
  Tensor is_flat_;
  Tensor is_saturated_;
  Tensor largest_change_;
};

/// Whether moving some values together shows that they have saturated. Those that have
/// no effect at all, here or anywhere, may simply be unused.
Tensor have_saturated(const EndedFits& fits, const Tensor& is_chosen) {
  const Tensor outwards = at::where(fits.points < 0, -1.0, 1.0).to(at::kDouble);
  const Walk walk(fits, outwards * is_chosen, fits.losses.new_full(fits.losses.sizes(), INFINITY));
  const Tensor are_read =
      (is_chosen & (fits.curvatures != 0)).any(1) | (walk.largest_change() > rounding_of(fits));
  return walk.is_saturated() | (walk.is_flat() & are_read);
}

/// The same for the weakest combination of the other values. If that changes nothing, they are
/// redundant, which is no fault.
Tensor has_saturated_combination(const EndedFits& fits, const Tensor& is_chosen) {
  const Tensor sizes = sizes_of(fits);
  const auto [values, vectors] = ops::eigh_of_batch(relative_matrices(fits, is_chosen));
  const Tensor is_weak = is_chosen.any(1) & (values.select(1, 0) < 0);
  Tensor directions = vectors.select(2, 0) * is_chosen;
  directions = (directions / directions.abs().amax(1, true)).nan_to_num_(0, 0, 0);
  // A value that stopped on the way would bend the direction.
  const Tensor& x = fits.points;
  const Tensor room = (0.9 * x.abs()).minimum(x - fits.lower).minimum(fits.upper - x) / sizes;
  const Tensor longest = at::where(directions.abs() > 1e-3, room / directions.abs(), 1.0);
  const Walk walk(fits, directions * is_weak.unsqueeze(1), longest.amin(1));
  // A spike through a few points has a curved valley, as a product of two values has. It differs
  // in that it leaves the residuals far larger than itself.
  const Tensor of_model = (values.select(1, 0) + 1).clamp_min(0) * fits.weak_changes *
                          directions.square().sum(1) * longest.amin(1).square();
  const Tensor is_curved = walk.largest_change() > (100 * of_model) + rounding_of(fits);
  const Tensor least_effects = (x * x * fits.curvatures).where(is_chosen, INFINITY).amin(1);
  return walk.is_saturated() | (is_curved & (least_effects < 1e-2 * fits.sums_of_squares));
}

}  // namespace

bool has_weak_direction(const EndedFits& fit) {
  const Tensor effects = effects_of(fit);
  const bool has_weak_value = (effects < 1).any().item<bool>();
  return has_weak_value ||
         (fit.matrices.defined() &&
          ops::cholesky(relative_matrices(fit, effects.isfinite())).has_failed.item<bool>());
}

std::vector<Degeneracy> look_for_plateaus(const EndedFits& fits) {
  // Each costs up to fifteen evaluations. The others are moved together.
  constexpr int64_t kMostMovedAlone = 4;
  // A value with less effect would be the weakest combination all by itself.
  constexpr double kLeastInCombination = 1e-2;
  const Tensor effects = effects_of(fits);
  Tensor is_weak = effects < 1;
  Tensor is_plateau = at::zeros_like(fits.losses, at::kBool);
  const auto is_open = [&] { return ~is_plateau.unsqueeze(1); };
  for (int64_t round = 0; round <= kMostMovedAlone; ++round) {
    const Tensor is_chosen =
        is_open() & (round < kMostMovedAlone ? is_weak & (is_weak.cumsum(1) == 1) : is_weak);
    is_plateau = is_plateau | have_saturated(fits, is_chosen);
    is_weak = is_weak & ~is_chosen;
  }
  if (fits.matrices.defined()) {
    is_plateau =
        is_plateau | has_saturated_combination(
                         fits, is_open() & (effects >= kLeastInCombination) & effects.isfinite());
  }
  const Tensor is_flat = (effects == 0).any(1);
  std::vector<Degeneracy> found(is_plateau.numel());
  for (int64_t i = 0; i < is_plateau.numel(); ++i) {
    const auto otherwise = is_flat.accessor<bool, 1>()[i] ? Degeneracy::Flat : Degeneracy::None;
    found[i] = is_plateau.accessor<bool, 1>()[i] ? Degeneracy::Plateau : otherwise;
  }
  return found;
}

bool is_saturated_network(const EndedFits& fit) {
  return have_saturated(fit, effects_of(fit) < 1).item<bool>();
}

}  // namespace torchqn::detail
