// A forward difference over a step h has an error of about h f''/2 + noise / h, and a central one
// of h^2 f'''/6 + noise / h. So the best steps are near the square root and the cube root of the
// noise, as shares of the values (Gill, Murray and Wright 1981). The noise of a simulation is
// seldom that of its dtype. It is measured instead, by one more difference along all values at
// once, which the columns must predict. If they do not, the order rises and then the steps grow.
#include "residuals/jacobian/columns/differences.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>

#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// A weak value is moved by at most this share of its size, or of 1.
constexpr double kLongestStep = 0.05;

/// A rate or a scale must keep its sign, also where no bound says so.
Tensor room_towards_zero(const DifferenceSource& source) {
  const Tensor& x = source.point;
  const Tensor room = at::where(x < 0, source.upper - x, x - source.lower);
  return at::where((x == 0) & (source.upper == 0), room, room.minimum(x.abs() / 2));
}

/// Differences of the first or the second order, whose steps are a share of the values' sizes.
class Stencil {
 public:
  Stencil(const DifferenceSource& source, int order, double share)
      : source_(source),
        order_(order),
        share_(share),
        outwards_(at::where(source.point < 0, -1.0, 1.0).to(at::kDouble)),
        room_outwards_(
            at::where(source.point < 0, source.point - source.lower, source.upper - source.point)),
        room_inwards_(room_towards_zero(source)),
        lengths_(share * at::where(source.point == 0, 1.0, source.point.abs()) * source.is_used),
        changes_(source.residuals.new_zeros({source.residuals.numel(), source.point.numel()})) {}

  /// Empty if an evaluation has failed. A step that has changed nothing may need lengthening twice.
  std::optional<Differences> differences() {
    if (!fill_columns(source_.is_used) || !fill_columns(lengthen_weak_steps()) ||
        !fill_columns(lengthen_weak_steps())) {
      return std::nullopt;
    }
    const Tensor steps = this->steps();
    // Another length than the columns' own, so that curvature shows as an error too.
    const Tensor move = representable(steps * random_like(steps).abs() / 2);
    const Tensor change = linear_change(move, move * 2);
    if (!change.defined()) {
      return std::nullopt;
    }
    const Tensor matrix = changes_ / at::where(steps == 0, 1.0, steps).to(changes_.options());
    const auto noise = (change - matrix.mv(move.to(matrix.options()))).norm().item<double>();
    const Tensor sizes = changes_.norm(2, {0}).cpu();
    const auto least = at::where(sizes > 0, sizes, INFINITY).min().item<double>();
    return std::isfinite(noise) && std::isfinite(least)
               ? std::optional(
                     Differences{.matrix = matrix, .noise = noise, .error = noise / least})
               : std::nullopt;
  }

  /// The least singular value of the columns that are not zero, each scaled to a length of 1.
  [[nodiscard]] double independence() const {
    const Tensor products = changes_.t().mm(changes_).cpu();
    const Tensor lengths = products.diagonal().sqrt();
    const Tensor cosines = (products / lengths.outer(lengths)).nan_to_num_(0, 0, 0);
    cosines.diagonal().fill_(1);
    return at::linalg_eigvalsh(cosines)[0].clamp_min(0).sqrt().item<double>();
  }

 private:
  [[nodiscard]] Tensor representable(const Tensor& move) const {
    return (source_.point + move).to(source_.dtype).to(at::kDouble) - source_.point;
  }

  /// Away from zero, unless a bound is in the way.
  [[nodiscard]] Tensor steps() const {
    const Tensor goes_out = room_outwards_ >= room_inwards_.minimum(order_ * lengths_);
    const Tensor room = at::where(goes_out, room_outwards_, -room_inwards_) / order_;
    return representable(outwards_ * room.clamp(-lengths_, lengths_));
  }

  /// What a move changes to first order. The second order takes a further move along its line.
  [[nodiscard]] Tensor linear_change(const Tensor& move, const Tensor& other_move) const {
    Tensor first = source_.change_over(move);
    if (order_ == 1 || !first.defined()) {
      return first;
    }
    const Tensor other = representable(other_move);
    const Tensor second = source_.change_over(other);
    const auto longest = move.abs().argmax().item<int64_t>();
    const auto ratio = (other[longest] / move[longest]).item<double>();
    return second.defined() ? ((first * ratio) - (second / ratio)) / (ratio - 1) : second;
  }

  bool fill_columns(const Tensor& is_chosen) {
    const Tensor steps = this->steps();
    const Tensor is_central = (steps * outwards_ > 0) & (steps.abs() <= room_inwards_);
    for (int64_t j = 0; j < steps.numel(); ++j) {
      if (is_chosen[j].item<bool>() && steps[j].item<double>() != 0) {
        const Tensor move = at::zeros_like(steps);
        move[j] = steps[j];
        const Tensor change = linear_change(move, move * (is_central[j].item<bool>() ? -1 : 2));
        if (!change.defined()) {
          return false;
        }
        changes_.select(1, j).copy_(change);
      }
    }
    return true;
  }

  /// A value that is near zero by chance gets a step that rounding would drown. Returns which
  /// steps have been lengthened.
  Tensor lengthen_weak_steps() {
    const Tensor sizes = changes_.norm(2, {0}).cpu();
    const double usual =
        std::max(sizes.max().item<double>(), share_ * source_.residuals.norm().item<double>());
    const Tensor at_least_one = source_.point.abs().clamp_min(1);
    const Tensor wanted = at::where(sizes > 0, lengths_ * usual / sizes / 3, share_ * at_least_one)
                              .minimum(std::min(kLongestStep, 1e3 * share_) * at_least_one);
    const Tensor is_weak = source_.is_used & (wanted > 30 * lengths_);
    lengths_ = at::where(is_weak, wanted, lengths_);
    return is_weak;
  }

  const DifferenceSource& source_;
  int order_;
  double share_;
  Tensor outwards_;
  Tensor room_outwards_;
  Tensor room_inwards_;
  Tensor lengths_;
  /// The columns times their steps.
  Tensor changes_;
};

}  // namespace

std::optional<Differences> jacobian_by_differences(const DifferenceSource& source) {
  // An error of this share of the least singular value changes the error bars by as much.
  constexpr double kShareOfFirstOrder = 3e-3;
  constexpr double kShareOfSecondOrder = 3e-2;
  // Columns that are this accurate and still dependent are so in earnest.
  constexpr double kNegligibleError = 1e-6;
  constexpr double kErrorOfLastResort = 0.1;
  double epsilon = source.epsilon;
  // In float32 the first order has too few digits.
  if (epsilon < kNegligibleError * kNegligibleError) {
    Stencil forward(source, 1, std::sqrt(epsilon));
    auto found = forward.differences();
    if (!found ||
        found->error <= std::max(kNegligibleError, kShareOfFirstOrder * forward.independence())) {
      return found;
    }
    epsilon = std::min(std::sqrt(epsilon) * std::max(found->error, std::sqrt(epsilon)), 1e-7);
  }
  // Longer steps see past the jumps of an adaptive solver, and past rounding that has piled up.
  std::optional<Differences> best;
  for (double share = std::cbrt(epsilon);;
       share = std::min(kLongestStep, share * (share < 1e-3 ? 30 : 4))) {
    Stencil central(source, 2, share);
    auto found = central.differences();
    if (found &&
        found->error <= std::max(kNegligibleError, kShareOfSecondOrder * central.independence())) {
      return found;
    }
    const bool is_better = found && (!best || found->error < best->error);
    best = is_better ? found : best;
    if (!is_better || share == kLongestStep) {
      return source.is_last_resort && best && best->error <= kErrorOfLastResort ? best
                                                                                : std::nullopt;
    }
  }
}

}  // namespace torchqn::detail
