#include "residuals/jacobian/product_check.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>

#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// For a part that holds whole rows. It goes a few at a time, since they may fill the memory limit.
Tensor lengths_of_columns(const JacobianPart& part) {
  const int64_t height = 1 + (kValuesInCache / (1 + (part.left.size(1) * part.left.size(2))));
  Tensor squares = part.left.new_zeros({part.left.size(2)});
  for (int64_t top = 0; top < part.rows(); top += height) {
    const Tensor rows =
        part.left.slice(0, top, top + height) * part.right.slice(0, top, top + height);
    squares.add_(rows.square_().sum(at::IntArrayRef{0, 1}));
  }
  return squares.sqrt_();
}

/// For each parameter, how far its error is above what rounding explains. `magnitudes` are those of
/// the parameters' values.
Tensor excess_errors(const std::vector<JacobianPart>& parts, const KnownProduct& known,
                     const Layout& layout, const Tensor& magnitudes,
                     const std::vector<int64_t>& sizes) {
  const Tensor all = magnitudes.new_zeros(magnitudes.sizes());
  const std::vector<Tensor> actual = all.split_with_sizes(sizes);
  // An error is measured against the terms that were summed, which may have cancelled. The values
  // of one tensor may differ in their units, so a column that is at hand is its own measure.
  std::vector<Tensor> column_sizes(sizes.size());
  std::vector<Tensor> factor_sizes(sizes.size());
  for (const JacobianPart& part : parts) {
    const int64_t first = known.first_row - part.first_row;
    if (first < 0 || first >= part.rows()) {
      continue;
    }
    part.add_transposed_product(actual[part.parameter], first, known.seed);
    const Tensor left = part.left.narrow(0, first, known.seed.numel());
    if (part.is_in_factors()) {
      const Tensor size =
          (left.norm(2, {2}) * part.right.narrow(0, first, known.seed.numel()).norm(2, {2})).norm();
      factor_sizes[part.parameter] =
          part.column_scales.defined() ? size * part.column_scales.abs().max() : size;
    } else {
      column_sizes[part.parameter] = lengths_of_columns(part.some_rows(first, known.seed.numel()));
    }
  }
  // They may have cancelled in the graph too, as for a bias before a normalisation. What is left
  // then is rounding beside the effect of the other parameters, each moved by its own size.
  const std::vector<Tensor> effects =
      at::where(magnitudes > 0, (all * magnitudes).norm() / magnitudes, all.norm())
          .split_with_sizes(sizes);
  std::vector<Tensor> excesses(sizes.size(), all.new_zeros({}));
  for (size_t i = 0; i < sizes.size(); ++i) {
    if (!known.gradients[i].defined()) {
      continue;
    }
    constexpr double kRoundings = 100;
    const double epsilon =
        std::max(known.epsilon, product_epsilon(layout.parameters()[i].tensor.scalar_type()));
    const double tolerance = std::sqrt(epsilon);
    const Tensor errors = (actual[i] - known.gradients[i])
                              .abs_()
                              .sub_(effects[i], std::min(kRoundings * epsilon, tolerance));
    excesses[i] = (column_sizes[i].defined() ? errors.sub_(column_sizes[i], tolerance) : errors)
                      .clamp_min_(0)
                      .norm();
    if (factor_sizes[i].defined()) {
      excesses[i].sub_(factor_sizes[i], tolerance);
    }
  }
  return at::stack(excesses);
}

}  // namespace

std::vector<bool> wrong_parameters(const std::vector<JacobianPart>& parts,
                                   const std::vector<KnownProduct>& products,
                                   const Layout& layout) {
  std::vector<bool> is_wrong(layout.parameters().size());
  if (is_wrong.empty() || products.empty()) {
    return is_wrong;
  }
  std::vector<Tensor> values;
  std::vector<int64_t> sizes;
  for (const Parameter& parameter : layout.parameters()) {
    values.push_back(real_view(parameter.tensor).reshape({-1}).to(layout.space().wide_options()));
    sizes.push_back(parameter.size);
  }
  const Tensor magnitudes = at::cat(values).abs_();
  std::vector<Tensor> excesses(products.size());
  std::ranges::transform(products, excesses.begin(), [&](const KnownProduct& own) {
    return excess_errors(parts, own, layout, magnitudes, sizes);
  });
  const std::vector<double> found = host_values(at::stack(excesses));
  for (size_t i = 0; i < found.size(); ++i) {
    is_wrong[i % sizes.size()] = is_wrong[i % sizes.size()] || !(found[i] <= 0);
  }
  return is_wrong;
}

}  // namespace torchqn::detail
