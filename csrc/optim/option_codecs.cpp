// The options whose values are neither numbers nor enums of ours.
#include <torchqn/bounds.h>
#include <torchqn/nonlinear_cg.h>

#include <algorithm>

namespace torchqn::detail {
namespace {

constexpr auto kDtypeNames = std::to_array<std::string_view>({"bfloat16", "float32", "float64"});
constexpr std::array kDtypes = {at::kBFloat16, at::kFloat, at::kDouble};

bool is_single_bound(const c10::IValue& bound) {
  return bound.isNone() || bound.isInt() || bound.isDouble() ||
         (bound.isTensor() && bound.toTensor().defined() && !bound.toTensor().is_complex());
}

}  // namespace

c10::IValue Codec<Bounds>::encode(const Bounds& bounds) {
  return c10::ivalue::Tuple::create(bounds.lower.value(), bounds.upper.value());
}

Bounds Codec<Bounds>::decode(const c10::IValue& value) {
  const auto& sides = value.toTupleRef().elements();
  return {.lower = Bound(sides[0]), .upper = Bound(sides[1])};
}

c10::IValue Codec<Bounds>::normalize(const Option& /*option*/, const c10::IValue& value) {
  TORCH_CHECK_TYPE(value.isTuple() && value.toTupleRef().size() == 2,
                   "bounds must be a pair (lower, upper), got ", describe(value));
  for (const c10::IValue& side : value.toTupleRef().elements()) {
    TORCH_CHECK_TYPE(
        side.isTuple() ? std::ranges::all_of(side.toTupleRef().elements(), is_single_bound)
                       : is_single_bound(side),
        "each side of bounds must be None, a number, a real tensor, or a list of those "
        "with one for each parameter; got ",
        describe(side));
  }
  return value;
}

c10::IValue Codec<at::ScalarType>::encode(at::ScalarType dtype) {
  const size_t index = std::ranges::find(kDtypes, dtype) - kDtypes.begin();
  return index < kDtypes.size() ? encode_name(kDtypeNames, index) : c10::toString(dtype);
}

at::ScalarType Codec<at::ScalarType>::decode(const c10::IValue& value) {
  return kDtypes.at(find_name(kDtypeNames, value));
}

c10::IValue Codec<at::ScalarType>::normalize(const Option& option, const c10::IValue& value) {
  return normalize_name(kDtypeNames, option, value);
}

c10::IValue Codec<Restart>::normalize(const Option& /*option*/, const c10::IValue& value) {
  TORCH_CHECK_VALUE(
      value.isInt() ? value.toInt() >= 1 : value.isString() && value.toStringRef() == "powell",
      "restart must be None, 'powell' or a period of at least 1, got ", describe(value));
  return value;
}

}  // namespace torchqn::detail
