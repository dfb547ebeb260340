#pragma once

#include <ATen/core/ivalue.h>

#include <utility>
#include <vector>

#include "vectors/flat_parameters.h"

namespace torchqn::detail {

/// Whether there is a finite value between each pair of bounds, entry by entry.
Tensor is_box(const Tensor& lower, const Tensor& upper);

/// The bounds, rounded inwards to a dtype. A box that holds no value of it becomes the nearest one.
std::pair<Tensor, Tensor> box_in(at::ScalarType dtype, const Tensor& lower, const Tensor& upper);

/// Bounds as two flat vectors, with infinities where there are none.
class Box {
 public:
  /// `bounds` has, for each group, None or the pair (lower, upper) as the user gave it.
  Box(const Layout& layout, FlatParameters& parameters, const std::vector<c10::IValue>& bounds);

  [[nodiscard]] const Tensor& lower() const { return lower_; }
  [[nodiscard]] const Tensor& upper() const { return upper_; }

  void project(const Tensor& x) const { x.clamp_(lower_, upper_); }

  /// The gradient, less the entries that push against a bound.
  [[nodiscard]] Tensor projected_gradient(const Tensor& x, const Tensor& gradient) const;

  /// Whether it is sure to be the box of these bounds too.
  [[nodiscard]] bool is_still(const std::vector<c10::IValue>& bounds) const;

 private:
  std::vector<c10::IValue> given_;
  Tensor lower_;
  Tensor upper_;
};

/// The values whose bounds are equal, or which the gradient presses against one, from the room on
/// each side.
Tensor is_pressed(const Tensor& room_below, const Tensor& room_above, const Tensor& gradient);

}  // namespace torchqn::detail
