#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/core/ivalue.h>
#include <torchqn/detail/option_table.h>

#include <optional>
#include <utility>
#include <vector>

namespace torchqn {

/// One side of a box: nothing, a number, a tensor that broadcasts to each parameter, or a list
/// with one of those for each parameter.
class Bound {
 public:
  // NOLINTBEGIN(*-explicit-constructor, *-explicit-conversions): `bounds({0.0, std::nullopt})`
  /// No limit.
  Bound(std::nullopt_t /*none*/ = std::nullopt) {}
  /// The same limit for every value.
  Bound(double value) : value_(value) {}
  /// Limits that broadcast to each parameter.
  Bound(at::Tensor values) : value_(std::move(values)) {}
  /// One item for each parameter of the group, or of the optimizer.
  Bound(const std::vector<Bound>& for_each_parameter) {
    std::vector<c10::IValue> values;
    values.reserve(for_each_parameter.size());
    for (const Bound& bound : for_each_parameter) {
      values.push_back(bound.value_);
    }
    value_ = c10::ivalue::Tuple::create(std::move(values));
  }
  // NOLINTEND(*-explicit-constructor, *-explicit-conversions)
  /// From what `value()` returns.
  explicit Bound(c10::IValue value) : value_(std::move(value)) {}

  /// None, a number, a tensor, or a tuple of those.
  [[nodiscard]] const c10::IValue& value() const { return value_; }

 private:
  c10::IValue value_;
};

/// The box that parameters are kept in.
struct Bounds {
  /// No value goes below it.
  Bound lower;
  /// No value goes above it.
  Bound upper;
};

namespace detail {

template <>
struct TORCHQN_API Codec<Bounds> {
  static c10::IValue encode(const Bounds& bounds);
  static Bounds decode(const c10::IValue& value);
  static c10::IValue normalize(const Option& option, const c10::IValue& value);
};

}  // namespace detail
}  // namespace torchqn
