// A saturated sigmoid has a gradient of zero and a curvature of zero, and so does a parameter that
// the model has no use for. No test at the point tells either from a minimum. So each weak value,
// and then the weakest combination of the others, is moved both ways by lengths that grow
// thirtyfold, until the loss changes. Around a minimum it rises on both sides, like a low power of
// the length. Off a plateau it falls, or rises on one side only, or jumps. If it never changes, the
// direction is merely redundant.
#include "model/fit/plateau.h"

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
constexpr auto kLengths = std::to_array({1e-3, 0.03, 0.9, 40.0, 1e3, 3e4, 1e6});

Tensor sizes_of(const EndedFits& fits) { return fits.points.abs().clamp_min(1); }

Tensor outwards_of(const EndedFits& fits) {
  return at::where(fits.points < 0, -1.0, 1.0).to(at::kDouble);
}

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

/// A way through the point of each fit, which can be taken in both senses.
struct Path {
  /// In units of the sizes, or for a geometric path the powers of a common factor on the values. It
  /// is zero for a fit that stays.
  Tensor directions;
  /// How far it goes ahead, and how far behind.
  std::array<Tensor, 2> room;
  bool is_geometric = false;
};

/// Goes along a path until each fit's loss changes.
class Walk {
 public:
  Walk(const EndedFits& fits, Path path)
      : fits_(fits),
        path_(std::move(path)),
        is_flat_(path_.directions.ne(0).any(1)),
        is_saturated_(at::zeros_like(is_flat_)),
        largest_change_(at::zeros_like(fits.losses)) {
    const Tensor visible = fits.weak_changes.maximum(rounding_of(fits));
    std::array<Tensor, 2> room = path_.room;
    for (size_t i = 0; i < kLengths.size() && is_flat_.any().item<bool>(); ++i) {
      const Sample ahead = sample(room[0].clamp_max(kLengths[i]) * is_flat_);
      const Sample behind = sample(-room[1].clamp_max(kLengths[i]) * is_flat_);
      room = {room[0].where(ahead.length > 0, 0), room[1].where(behind.length > 0, 0)};
      const Tensor change = ahead.change.abs().maximum(behind.change.abs());
      const Tensor has_changed = is_flat_ & (change > visible);
      judge(has_changed, ahead, behind, visible);
      if (i > 0) {
        // It has grown faster than the fourth power of the length, as it does beside a step.
        const double most_growth = 4 * std::pow(kLengths[i] / kLengths[i - 1], 4);
        is_saturated_ |=
            has_changed & (change > most_growth * (largest_change_ + rounding_of(fits)));
      }
      largest_change_ = largest_change_.maximum(change);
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
    /// How far it really went, and what it changed. Both are zero if its loss is not finite.
    Tensor length;
    Tensor change;
  };

  /// No value passes a bound or changes its sign. Zero counts as positive.
  [[nodiscard]] Sample sample(const Tensor& step) const {
    const Tensor& x = fits_.points;
    const Tensor moves = path_.directions * step.unsqueeze(1);
    const Tensor least = (1e-3 * x).abs();
    const Tensor outwards = outwards_of(fits_);
    const Tensor wanted =
        path_.is_geometric ? x * moves.exp()
                           : outwards * (outwards * (x + (moves * sizes_of(fits_)))).maximum(least);
    const Tensor points = wanted.clamp(fits_.lower, fits_.upper);
    const Tensor change = fits_.losses_at(points) - fits_.losses;
    const Tensor length =
        path_.is_geometric ? step.abs() : ((points - x) / sizes_of(fits_)).abs_().amax(1);
    return {.length = length.where(change.isfinite(), 0),
            .change = change.where(change.isfinite(), 0)};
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
      is_saturated = is_saturated | (is_open & ~((ratio > 3) & (ratio < 20)));
    }
    is_saturated_ = is_saturated_ | (has_changed & is_saturated);
  }

  const EndedFits& fits_;
  Path path_;
  Tensor is_flat_;
  Tensor is_saturated_;
  Tensor largest_change_;
};

/// What moving some values together shows.
struct Probed {
  Tensor is_saturated;
  /// They have no effect at all, here or on the way.
  Tensor are_dead;
};

Probed move_together(const EndedFits& fits, const Tensor& is_chosen) {
  const Tensor endless = fits.losses.new_full(fits.losses.sizes(), INFINITY);
  const Walk walk(fits, {.directions = outwards_of(fits) * is_chosen, .room = {endless, endless}});
  const Tensor are_read =
      (is_chosen & (fits.curvatures != 0)).any(1) | (walk.largest_change() > rounding_of(fits));
  return {.is_saturated = walk.is_saturated() | (walk.is_flat() & are_read),
          .are_dead = walk.is_flat() & ~are_read};
}

/// Dead values may simply be unused. They are not if the loss changes where they take other values.
Tensor revive_at(const EndedFits& fits, const Tensor& is_dead, const Tensor& values) {
  if (!is_dead.any().item<bool>()) {
    return is_dead.any(1);
  }
  const Tensor change =
      fits.losses_at(values.where(is_dead, fits.points).clamp(fits.lower, fits.upper)) -
      fits.losses;
  return is_dead.any(1) & change.isfinite() & (change.abs() > rounding_of(fits));
}

/// A value that stopped on the way would bend a straight path.
Tensor room_along(const EndedFits& fits, const Tensor& directions) {
  const Tensor& x = fits.points;
  const Tensor to_bound = at::where(directions > 0, fits.upper - x, x - fits.lower);
  const Tensor room =
      to_bound.where(directions * outwards_of(fits) > 0, to_bound.minimum(0.9 * x.abs()));
  return at::where(directions.abs() > 1e-3, room / sizes_of(fits) / directions.abs(), 1.0)
      .amin(1)
      .clamp_max(0.9);
}

/// Multiplies and divides the values of a combination by one factor, at least by e and until the
/// largest has a size of 1. That changes nothing if only their ratio or their product matters.
Path rescaling(const EndedFits& fits, const Tensor& directions) {
  Tensor powers = (directions * sizes_of(fits) / fits.points).nan_to_num_(0, 0, 0);
  powers = (powers / powers.abs().amax(1, true)).nan_to_num_(0, 0, 0);
  const Tensor room = (sizes_of(fits).log() * (powers.abs() > 0.1)).amax(1).clamp_min(1);
  return {.directions = powers, .room = {room, room}, .is_geometric = true};
}

/// Whether the weakest combination of some values has saturated. If it changes nothing, they are
/// redundant, which is no fault.
Tensor has_saturated_combination(const EndedFits& fits, const Tensor& is_chosen) {
  const Tensor matrices = relative_matrices(fits, is_chosen);
  const Tensor weakest = std::get<1>(ops::eigh_of_batch(matrices)).select(2, 0) * is_chosen;
  // Where the values' effects differ by many decades, the eigenvalue itself is only rounding.
  const Tensor curvatures =
      1 + (matrices * weakest.unsqueeze(1) * weakest.unsqueeze(2)).sum({1, 2});
  const Tensor directions =
      (weakest / weakest.abs().amax(1, true)).nan_to_num_(0, 0, 0) * (curvatures < 1).unsqueeze(1);
  const std::array room = {room_along(fits, directions), room_along(fits, -directions)};
  const Walk walk(fits, {.directions = directions, .room = room});
  const Tensor is_null = ~walk.is_saturated() & (curvatures < 1e-6);
  const Path path = rescaling(fits, directions * is_null.unsqueeze(1));
  const Walk rescaled(fits, path);
  // Values may have run off together, to where only their ratio matters, or beyond any units.
  const Tensor have_run_off = (rescaled.is_saturated() & (path.room[0] > 3)) | (path.room[0] > 45);
  // A spike through a few points has a curved valley, as a product of two values has. It differs
  // in that it leaves the residuals larger than itself.
  const Tensor of_model = curvatures.clamp_min(0) * fits.weak_changes * directions.square().sum(1) *
                          room[0].maximum(room[1]).square();
  const Tensor is_curved = walk.largest_change() > (100 * of_model) + rounding_of(fits);
  const Tensor least_effects =
      (fits.points.square() * fits.curvatures).where(is_chosen, INFINITY).amin(1);
  const Tensor is_no_product = rescaled.largest_change() > 1e-3 * walk.largest_change();
  const Tensor is_spike =
      is_curved & (least_effects < at::where(is_no_product, 0.25, 0.01) * fits.sums_of_squares);
  // The far tail of a peak is an exponential, and has such a valley too, among huge values.
  const Tensor is_far_tail =
      is_curved & is_no_product &
      (((fits.points.abs() > 1e6) & (path.directions.abs() > 0.1)).sum(1) > 1);
  return walk.is_saturated() | have_run_off | is_spike | is_far_tail;
}

}  // namespace

std::vector<Degeneracy> look_for_plateaus(const EndedFits& fits) {
  // Each costs up to fifteen evaluations. The others are moved together.
  constexpr int64_t kMostMovedAlone = 4;
  // A value with less effect would be the weakest combination all by itself.
  constexpr double kLeastInCombination = 1e-2;
  const Tensor effects = effects_of(fits);
  Tensor is_weak = effects < 1;
  Tensor is_plateau = at::zeros_like(fits.losses, at::kBool);
  Tensor is_dead = at::zeros_like(is_weak);
  const auto is_open = [&] { return ~is_plateau.unsqueeze(1); };
  for (int64_t round = 0; round <= kMostMovedAlone; ++round) {
    const Tensor is_chosen =
        is_open() & (round < kMostMovedAlone ? is_weak & (is_weak.cumsum(1) == 1) : is_weak);
    const Probed probed = move_together(fits, is_chosen);
    is_plateau = is_plateau | probed.is_saturated;
    is_dead = is_dead | (is_chosen & probed.are_dead.unsqueeze(1));
    is_weak = is_weak & ~is_chosen;
  }
  // Deep in a plateau, each value keeps the model saturated whatever the others do.
  for (const double size : {1.0, 1e-3, 1e3}) {
    is_plateau = is_plateau | revive_at(fits, is_open() & is_dead, size * outwards_of(fits));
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
  const Tensor is_weak = effects_of(fit) < 1;
  const Probed probed = move_together(fit, is_weak);
  // No scale wakes a ReLU, but a weight may have either sign.
  return (probed.is_saturated | revive_at(fit, is_weak & probed.are_dead.unsqueeze(1), -fit.points))
      .item<bool>();
}

}  // namespace torchqn::detail
