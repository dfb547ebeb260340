#include "vectors/box.h"

#include <ATen/ExpandUtils.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/full.h>
#include <ATen/ops/where.h>

#include <algorithm>
#include <limits>

namespace torchqn::detail {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

struct Side {
  size_t index;
  const char* name;
  double unbounded;
};

constexpr Side kLower = {.index = 0, .name = "lower", .unbounded = -kInfinity};
constexpr Side kUpper = {.index = 1, .name = "upper", .unbounded = kInfinity};

/// A list has an item for each parameter of its group, or of the whole optimizer.
c10::IValue item_for(const Layout& layout, size_t position, const c10::IValue& bound, Side side) {
  if (!bound.isTuple()) {
    return bound;
  }
  const auto& items = bound.toTupleRef().elements();
  const auto& listed = layout.listed();
  const auto group = std::ranges::equal_range(listed, listed[position].group, {}, &Listed::group);
  if (items.size() == group.size()) {
    return items[position - (group.begin() - listed.begin())];
  }
  TORCH_CHECK_VALUE(items.size() == listed.size(), "bounds: the list of ", side.name,
                    " bounds has ", items.size(), " items, but its group has ", group.size(),
                    " parameters");
  return items[position];
}

/// One side of one parameter's bounds, in float64 and broadcastable to the whole of it.
Tensor exact_bound(const Layout& layout, const Parameter& parameter, const c10::IValue& bounds,
                   Side side) {
  const c10::IValue bound =
      bounds.isNone()
          ? bounds
          : item_for(layout, parameter.position, bounds.toTupleRef().elements()[side.index], side);
  const at::TensorOptions options = layout.space().wide_options();
  if (bound.isNone()) {
    return at::full({}, side.unbounded, options);
  }
  TORCH_CHECK_VALUE(!parameter.tensor.is_complex(),
                    "bounds are not supported for complex parameters, such as parameter ",
                    parameter.position);
  if (!bound.isTensor()) {
    return at::full({}, bound.toScalar(), options);
  }
  const Tensor& values = bound.toTensor();
  const at::IntArrayRef shape = layout.whole_shape(parameter.position);
  TORCH_CHECK_VALUE(!values.key_set().has(c10::DispatchKey::Python), "bounds: the ", side.name,
                    " bound of parameter ", parameter.position,
                    " must be a plain tensor, for the whole parameter if that is sharded");
  TORCH_CHECK_VALUE(at::is_expandable_to(values.sizes(), shape), "bounds: the ", side.name,
                    " bound of parameter ", parameter.position, " has shape ", values.sizes(),
                    ", which does not broadcast to ", shape);
  return values.detach().to(options);
}

/// Rounds towards the inside of the box, so that no value of the parameter's dtype is outside.
Tensor rounded_inward(const Tensor& exact, at::ScalarType dtype, Side side) {
  const Tensor nearest = exact.to(dtype);
  const Tensor widened = nearest.to(exact.scalar_type());
  const Tensor outside = side.unbounded > 0 ? widened > exact : widened < exact;
  return at::where(outside, nearest.nextafter(nearest.new_full({}, -side.unbounded)), nearest);
}

/// This rank's part of a bound, in the shape of its part of the parameter.
Tensor own_part(const Layout& layout, const Parameter& parameter, const Tensor& bound) {
  const auto& shard = layout.listed()[parameter.position].shard;
  return shard && bound.dim() > 0
             ? bound.expand(shard->whole_shape).narrow(0, shard->first_row, parameter.shape[0])
             : bound.expand(parameter.shape);
}

/// A tensor never counts as the same, since it may have been written to.
bool are_same_numbers(const c10::IValue& a, const c10::IValue& b) {
  if (a.isTuple() && b.isTuple()) {
    return std::ranges::equal(a.toTupleRef().elements(), b.toTupleRef().elements(),
                              are_same_numbers);
  }
  return !a.isTensor() && !b.isTensor() && a == b;
}

}  // namespace

Tensor is_box(const Tensor& lower, const Tensor& upper) {
  return (lower <= upper) & (lower < kInfinity) & (upper > -kInfinity);
}

std::pair<Tensor, Tensor> box_in(at::ScalarType dtype, const Tensor& lower, const Tensor& upper) {
  if (dtype == lower.scalar_type()) {
    return {lower, upper};
  }
  const Tensor inner_lower = rounded_inward(lower, dtype, kLower);
  const Tensor inner_upper = rounded_inward(upper, dtype, kUpper);
  const Tensor is_empty = inner_lower > inner_upper;
  return {at::where(is_empty, lower.to(dtype), inner_lower),
          at::where(is_empty, lower.to(dtype), inner_upper)};
}

Box::Box(const Layout& layout, FlatParameters& parameters, const std::vector<c10::IValue>& bounds)
    : given_(bounds) {
  std::vector<Tensor> lowers;
  std::vector<Tensor> uppers;
  std::vector<Tensor> validity;
  Tensor all_valid = at::full({}, true, layout.space().options().dtype(at::kBool));
  for (const Parameter& parameter : layout.parameters()) {
    const c10::IValue& own = bounds[layout.listed()[parameter.position].group];
    const Tensor lower = exact_bound(layout, parameter, own, kLower);
    const Tensor upper = exact_bound(layout, parameter, own, kUpper);
    validity.push_back(is_box(lower, upper).all());
    all_valid = all_valid & validity.back();
    const auto [least, most] =
        box_in(c10::toRealValueType(parameter.tensor.scalar_type()), lower, upper);
    lowers.push_back(own_part(layout, parameter, least));
    uppers.push_back(own_part(layout, parameter, most));
  }
  for (size_t i = all_valid.item<bool>() ? validity.size() : 0; i < validity.size(); ++i) {
    TORCH_CHECK_VALUE(validity[i].item<bool>(), "bounds: parameter ",
                      layout.parameters()[i].position,
                      " has a lower bound above its upper bound, or a NaN, or no finite value "
                      "between them");
  }
  parameters.join(lower_, lowers);
  parameters.join(upper_, uppers);
}

Tensor Box::projected_gradient(const Tensor& x, const Tensor& gradient) const {
  return gradient.masked_fill(((x <= lower_) & (gradient > 0)) | ((x >= upper_) & (gradient < 0)),
                              0);
}

bool Box::is_still(const std::vector<c10::IValue>& bounds) const {
  return std::ranges::equal(bounds, given_, are_same_numbers);
}

Tensor is_pressed(const Tensor& room_below, const Tensor& room_above, const Tensor& gradient) {
  return (room_below.eq(0) & (room_above.eq(0) | gradient.gt(0))) |
         (room_above.eq(0) & gradient.lt(0));
}

}  // namespace torchqn::detail
