#pragma once

#include <ATen/core/ivalue.h>

#include <vector>

#include "vectors/flat_parameters.h"

namespace torchqn::detail {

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

  /// For each entry, the t at which x + t * direction leaves the box.
  [[nodiscard]] Tensor breakpoints(const Tensor& x, const Tensor& direction) const;

  /// Whether it is sure to be the box of these bounds too.
  [[nodiscard]] bool is_still(const std::vector<c10::IValue>& bounds) const;

 private:
  std::vector<c10::IValue> given_;
  Tensor lower_;
  Tensor upper_;
};

}  // namespace torchqn::detail
