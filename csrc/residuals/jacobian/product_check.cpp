#include "residuals/jacobian/product_check.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>

namespace torchqn::detail {
namespace {

/// For a part that holds whole rows. It goes a few at a time, since they may fill the memory limit.
Tensor lengths_of_columns(const JacobianPart& part) {
  const int64_t height = 1 + (kValuesInCache / (1 + (part.left.size(1) * part.left.size(2))));
  Tensor lengths;
  for (int64_t top = 0; top < part.rows(); top += height) {
    const Tensor own =
        (part.left.slice(0, top, top + height) * part.right.slice(0, top, top + height))
            .norm(2, at::IntArrayRef{0, 1});
    lengths = lengths.defined() ? lengths.hypot(own) : own;
  }
  return lengths;
}

/// The excess of each value, and then the excess that each parameter's factors explain as a whole.
Tensor excesses_and_allowances(const std::vector<JacobianPart>& parts, const KnownProduct& known,
                               const Leaves& leaves, const Tensor& point) {
  const Tensor sums = point.new_zeros({2, point.numel()});
  const std::vector<Tensor> actual = leaves.split(sums[0]);
  const std::vector<Tensor> sizes = leaves.split(sums[1]);
  std::vector<Tensor> factor_sizes(actual.size(), point.new_zeros({}));
  for (const JacobianPart& whole : parts) {
    const int64_t first = known.first_row - whole.first_row;
    if (first < 0 || first >= whole.rows()) {
      continue;
    }
    const JacobianPart part = whole.some_rows(first, known.seed.numel());
    part.add_transposed_product(actual[part.parameter], known.seed);
    // The values of one tensor may differ in their units, so a column that is at hand is its own
    // measure.
    if (part.is_in_factors()) {
      const Tensor size = (part.left.norm(2, {2}) * part.right.norm(2, {2})).norm();
      factor_sizes[part.parameter] =
          part.column_scales.defined() ? size * part.column_scales.abs().max() : size;
    } else {
      sizes[part.parameter].copy_(lengths_of_columns(part));
    }
  }
  return at::cat({excess_errors(sums[0], known.product, sums[1], point, known.epsilon),
                  at::stack(factor_sizes) * std::sqrt(known.epsilon)});
}

}  // namespace

Tensor excess_errors(const Tensor& actual, const Tensor& expected, const Tensor& sizes,
                     const Tensor& point, double epsilon) {
  constexpr double kRoundings = 100;
  const double tolerance = std::sqrt(epsilon);
  // The terms may have cancelled in the graph too, as for a bias before a normalisation. What is
  // left then is rounding beside the effect of the other values, each moved by its own size.
  const Tensor effects = at::where(point != 0, (actual * point).norm(2, {-1}, true) / point.abs(),
                                   actual.norm(2, {-1}, true));
  // Below the least normal number, products lose digits in any order.
  const double least =
      epsilon > 1e-10 ? std::numeric_limits<float>::min() : std::numeric_limits<double>::min();
  return (actual - expected)
      .abs_()
      .sub_(effects, std::min(kRoundings * epsilon, tolerance))
      .sub_(sizes, tolerance)
      .sub_(least / epsilon)
      .clamp_min_(0);
}

std::vector<bool> wrong_parameters(const std::vector<JacobianPart>& parts,
                                   const std::vector<KnownProduct>& products, const Leaves& leaves,
                                   Readback& readback) {
  std::vector<bool> is_wrong(leaves.layout().parameters().size());
  if (is_wrong.empty() || products.empty()) {
    return is_wrong;
  }
  const Tensor point = leaves.values();
  std::vector<Tensor> of_blocks(products.size());
  std::ranges::transform(products, of_blocks.begin(), [&](const KnownProduct& own) {
    return excesses_and_allowances(parts, own, leaves, point);
  });
  // The sums for each parameter are taken on the host, where they cost no call of their own.
  const Tensor found = at::empty({std::ssize(products), of_blocks[0].numel()}, at::kDouble);
  readback.add(at::stack(of_blocks), found.mutable_data_ptr<double>(), Merge::Max).fetch();
  for (int64_t block = 0; block < found.size(0); ++block) {
    const auto* excess = found[block].const_data_ptr<double>();
    const double* allowances = excess + point.numel();
    for (size_t i = 0; i < is_wrong.size(); ++i) {
      const double* first = std::exchange(excess, excess + leaves.layout().parameters()[i].size);
      is_wrong[i] = is_wrong[i] ||
                    !(std::sqrt(std::inner_product(first, excess, first, 0.0)) <= allowances[i]);
    }
  }
  return is_wrong;
}

}  // namespace torchqn::detail
