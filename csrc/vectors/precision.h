#pragma once

#include <array>

#include "vectors/layout.h"

namespace torchqn::detail {

/// What the parameters' dtypes mean at one point. Each dtype is weighed by its own entries, so one
/// narrow parameter neither loosens the tolerances of the others nor limits their range.
class Precision {
 public:
  /// Has `readback` fetch the sizes of each dtype's entries. With a single dtype it needs none.
  void request(Readback& readback, const Layout& layout, const Tensor& x, const Tensor& gradient);

  /// The machine epsilon of the coarsest parameter that has a gradient. A shorter move than this
  /// share of its size might not change it.
  [[nodiscard]] double epsilon() const;
  /// How far the loss may be from that of the master copy, because the parameters are its
  /// roundings. The arguments are max |x_i| and the gradient's norm.
  [[nodiscard]] double rounding_of_loss(double magnitude, double gradient_norm) const;
  /// How far any entry can move before it passes the largest value of its dtype.
  [[nodiscard]] double headroom(double magnitude) const;

 private:
  struct Entries {
    at::ScalarType dtype = at::kDouble;
    double magnitude = 0;
    double gradient_squares = 0;
  };

  [[nodiscard]] std::span<const Entries> by_dtype() const { return {entries_.data(), count_}; }

  /// From the finest dtype to the coarsest.
  std::array<Entries, 4> entries_;
  size_t count_ = 1;
  at::ScalarType vectors_dtype_ = at::kDouble;
};

}  // namespace torchqn::detail
