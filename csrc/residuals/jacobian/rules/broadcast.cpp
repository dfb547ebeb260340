// Weights that are broadcast over the rows: biases, scales, slopes and coefficients.
//
// For y = f(x, w), entry by entry, autograd finds w's gradient in two steps. The node's backward
// returns df/dw times y's gradient, in the shape of y, and the engine then sums that to the shape
// of w. Calling the node ourselves gives the terms before they are summed, whatever f is.
#include <ATen/ExpandUtils.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/stack.h>
#include <c10/util/accumulate.h>

#include "graph/backward.h"
#include "residuals/jacobian/rules/rules.h"

namespace torchqn::detail {
namespace {

/// From [passes, *output] to [passes, units, values of the weight]. The units are the dimensions
/// along which the weight is repeated.
std::function<Tensor(const Tensor&)> arrangement(const std::vector<int64_t>& shape, int64_t units) {
  std::vector<int64_t> order = {0};
  for (const bool is_repeated : {true, false}) {
    for (int64_t dim = 0; dim < std::ssize(shape); ++dim) {
      if ((shape[dim] == 1) == is_repeated) {
        order.push_back(dim + 1);
      }
    }
  }
  return [=](const Tensor& values) {
    return values.permute(order).reshape({values.size(0), units, -1});
  };
}

Factors as_they_are(const Tensor& /*gradients*/, const Tensor& by_units) {
  return {.left = by_units};
}

/// Each value of the weight is a unit, so each may serve a residual of its own.
Use entrywise_use(const Site& site, size_t operand,
                  const std::function<Tensor(const Tensor&)>& values) {
  const Edge& weight = site.operand(operand);
  const int64_t size = size_at(weight);
  return {.output = site.output,
          .units = size,
          .by_units =
              [=](const Tensor& gradients) {
                return (values ? values(gradients) : gradients).reshape({-1, size, 1});
              },
          .weights = {{.operand = operand,
                       .edge = weight,
                       .height = 1,
                       .factors = as_they_are,
                       .places = at::arange(size)}}};
}

}  // namespace

Use broadcast_use(const Site& site, size_t operand, std::vector<int64_t> shape,
                  const std::function<Tensor(const Tensor&)>& values) {
  const int64_t size = c10::multiply_integers(shape);
  const int64_t units = size_at(site.output) / size;
  if (units == 1 && size > 1) {
    return entrywise_use(site, operand, values);
  }
  shape.insert(shape.begin(), shape_at(site.output).size() - shape.size(), 1);
  const auto arrange = arrangement(shape, units);
  const auto factors = [=](const Tensor& gradients, const Tensor& by_units) {
    return Factors{.left = values ? arrange(values(gradients)) : by_units};
  };
  return {
      .output = site.output,
      .units = units,
      .by_units = arrange,
      .weights = {
          {.operand = operand, .edge = site.operand(operand), .height = size, .factors = factors}}};
}

Use shift_use(const Site& site, size_t operand, const Edge& matrix) {
  const std::vector<int64_t> shape = shape_at(matrix);
  return {.output = matrix,
          .units = shape[0],
          .by_units = std::identity(),
          .weights = {{.operand = operand,
                       .edge = site.operand(operand),
                       .height = shape[1],
                       .factors = as_they_are}}};
}

Use general_use(const Site& site, size_t operand, bool may_be_pointwise) {
  const auto checked = [output = site.output, operand](const Tensor& gradient,
                                                       at::IntArrayRef shape) {
    Tensor own = backward_of_node(output, gradient).at(operand);
    if (!own.defined() || own.sizes() != shape) {
      throw NotApplicable();
    }
    return own;
  };
  const std::vector<int64_t> shape = shape_at(site.operand(operand));
  if (may_be_pointwise && at::is_expandable_to(shape, shape_at(site.output))) {
    // A pointwise backward takes the passes as one more dimension to broadcast over.
    return broadcast_use(site, operand, shape, [=](const Tensor& gradients) {
      return checked(gradients, gradients.sizes());
    });
  }
  Use use = entrywise_use(site, operand, [=](const Tensor& gradients) {
    std::vector<Tensor> each = gradients.unbind();
    for (Tensor& own : each) {
      own = checked(own, shape);
    }
    return at::stack(each);
  });
  use.is_opaque = true;
  return use;
}

std::vector<Use> uses_of_expand(const Site& site) {
  const std::vector<int64_t> shape = shape_at(site.operand(0));
  if (site.role_of(site.operand(0)) != Role::Weight ||
      !at::is_expandable_to(shape, shape_at(site.output))) {
    return {};
  }
  return {broadcast_use(site, 0, shape)};
}

// It is pointwise too, but has a second output: the slope's gradient, which losses do not use.
std::vector<Use> uses_of_prelu_derivative(const Site& site) {
  constexpr size_t kSlope = 2;
  if (site.role_of(site.operand(kSlope)) != Role::Weight) {
    return {};
  }
  return {general_use(site, kSlope, /*may_be_pointwise=*/true)};
}

}  // namespace torchqn::detail
