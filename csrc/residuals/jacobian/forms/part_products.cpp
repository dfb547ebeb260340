#include "residuals/jacobian/forms/part_products.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/mm.h>

namespace torchqn::detail {
namespace {

void add_products_of_factors(const Tensor& sum, const JacobianPart& a, const JacobianPart& b) {
  Tensor lefts = sum.new_empty(sum.sizes());
  Tensor rights = sum.new_empty(sum.sizes());
  for (int64_t s = 0; s < a.left.size(1); ++s) {
    for (int64_t t = 0; t < b.left.size(1); ++t) {
      at::mm_out(lefts, a.left.select(1, s), b.left.select(1, t).t());
      at::mm_out(rights, a.right.select(1, s), b.right.select(1, t).t());
      sum.addcmul_(lefts, rights);
    }
  }
}

/// It forms a few columns of `b` at a time, which stay in the cache.
void add_products_of_values(const Tensor& sum, const Tensor& a, const JacobianPart& b) {
  const int64_t columns = sum.is_cpu() ? 512 : 4096;
  const int64_t width = b.right.size(2);
  const int64_t height = std::max<int64_t>(1, columns / width);
  for (int64_t top = 0; top < b.left.size(2); top += height) {
    const auto own = [&](const Tensor& all) {
      return all.defined() ? all.slice(-1, top * width, (top + height) * width) : all;
    };
    JacobianPart slab = b;
    slab.left = b.left.slice(2, top, top + height);
    slab.column_scales = own(b.column_scales);
    sum.addmm_(own(a), slab.matrix(0, b.rows()).t());
  }
}

}  // namespace

double cost_from_factors(int64_t terms, int64_t height, int64_t width) {
  // The entrywise product and its sum take about as long as this many terms of a matrix product.
  constexpr int64_t kEntrywiseCost = 32;
  return cost_from_values(terms * terms * (height + width + kEntrywiseCost));
}

double cost_from_values(int64_t values) { return 2 * static_cast<double>(values); }

bool are_factors_cheaper(int64_t terms, int64_t height, int64_t width) {
  return cost_from_factors(terms, height, width) < cost_from_values(height * width);
}

void add_row_products(const Tensor& sum, const JacobianPart& a, const JacobianPart& b) {
  if (a.is_in_factors()) {
    add_products_of_factors(sum, a, b);
  } else {
    add_products_of_values(sum, a.left.squeeze(1), b);
  }
}

void add_row_squares(const Tensor& sum, const JacobianPart& part) {
  if (!part.column_scales.defined()) {
    const auto term_products = [](const Tensor& factor) {
      return factor.size(1) == 1 ? factor.norm(2, {2}, /*keepdim=*/true).square_()
                                 : factor.bmm(factor.mT());
    };
    sum.add_(term_products(part.left).mul_(term_products(part.right)).sum({1, 2}));
    return;
  }
  const int64_t height = 1 + (kValuesInCache / (1 + part.column_scales.numel()));
  for (int64_t top = 0; top < part.rows(); top += height) {
    const int64_t count = std::min(height, part.rows() - top);
    sum.narrow(0, top, count).add_(part.matrix(top, count).square_().sum(1));
  }
}

}  // namespace torchqn::detail
