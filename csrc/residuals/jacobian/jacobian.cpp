#include "residuals/jacobian/jacobian.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/mul.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/record_function.h>

#include "ops/ops.h"
#include "residuals/jacobian/general_jacobian.h"
#include "residuals/jacobian/one_pass.h"

namespace torchqn::detail {
namespace {

/// All residuals, end to end, with their graph.
Tensor joined_with_graph(const Residuals& residuals) {
  const at::AutoGradMode enable_grad(true);
  std::vector<Tensor> flat = {residuals.values().new_empty({0})};
  for (const Tensor& block : residuals.blocks()) {
    flat.push_back(block.reshape({-1}).to(flat[0].options()));
  }
  return at::cat(flat);
}

/// For each residual, the power of two that is nearest to its root weight over the largest in its
/// block. Passes that start from these see each entry at the size that it has in the loss.
Tensor scales_of(const Residuals& residuals) {
  // Smaller seeds could take a gradient out of its dtype's range.
  constexpr double kLeastExponent = -40;
  const Tensor scales = residuals.root_weights().clone();
  int64_t first = 0;
  for (const Tensor& block : residuals.blocks()) {
    if (const Tensor own = scales.narrow(0, first, block.numel()); own.numel() > 0) {
      const double least = block.scalar_type() == at::kHalf ? 0 : kLeastExponent;
      own.div_(own.max()).log2_().round_().nan_to_num_().clamp_min_(least).exp2_();
    }
    first += block.numel();
  }
  return scales;
}

Tensor as_matrix(const Tensor& factor) { return factor.flatten(0, 1); }

}  // namespace

Jacobian::Jacobian(const Residuals& residuals, MemoryLimit memory,
                   const std::function<void()>& poll) {
  RECORD_USER_SCOPE("torchqn::jacobian");
  const Leaves& leaves = residuals.leaves();
  for (const Parameter& parameter : leaves.layout().parameters()) {
    offsets_.push_back(offsets_.back() + parameter.size);
    methods_.push_back(JacobianMethod::Unused);
  }
  const Tensor scales = scales_of(residuals);
  const Tensor seed = random_like(scales);
  auto [order, parts, expected] =
      OnePass(residuals.blocks(), leaves, scales.options()).run(scales, seed, memory);
  order_ = std::move(order);
  parts_ = std::move(parts);
  for (const std::vector<Tensor>& of_block : expected) {
    for (size_t i = 0; i < of_block.size(); ++i) {
      methods_[i] = of_block[i].defined() ? JacobianMethod::OnePass : methods_[i];
    }
  }
  std::vector<size_t> others = wrong_parameters(residuals, seed, expected);

  int64_t other_columns = 0;
  for (const size_t parameter : others) {
    other_columns += offsets_[parameter + 1] - offsets_[parameter];
  }
  // The dense columns are copied once, into the order of the rows.
  memory.reserve(2 * static_cast<double>(rows()) * static_cast<double>(other_columns));
  const Tensor all = others.empty() ? Tensor() : joined_with_graph(residuals);
  // A second derivative can be missing, or wrong in silence. The rows need none.
  if (const Tensor matrix = other_columns > 0 && other_columns < rows()
                                ? jacobian_by_columns(all, leaves, others, memory, poll)
                                : Tensor();
      matrix.defined()) {
    set_dense(matrix.mul_(scales.unsqueeze(1)), others, JacobianMethod::Columns);
    others = wrong_parameters(residuals, seed, expected);
  }
  if (rows() > 0 && !others.empty()) {
    set_dense(jacobian_by_rows(all, leaves, others, memory, poll).mul_(scales.unsqueeze(1)), others,
              JacobianMethod::Rows);
  }

  const Tensor roots = in_row_order(residuals.root_weights() / scales).view({-1, 1, 1});
  for (const JacobianPart& part : parts_) {
    part.left.mul_(roots.narrow(0, part.first_row, part.rows()));
  }
  if (residuals.held().defined()) {
    hold(residuals.held(), memory);
  }
}

void Jacobian::hold(const Tensor& held, MemoryLimit& memory) {
  for (JacobianPart& part : parts_) {
    const Tensor mask = of_parameter(held, part).flatten();
    if (mask.any().item<bool>()) {
      memory.reserve(static_cast<double>(part.rows() * mask.numel()));
      part.left = part.left.mT().bmm(part.right).view({part.rows(), 1, -1}).masked_fill_(mask, 0);
      part.right = part.left.new_ones({part.rows(), 1, 1});
    }
  }
}

void Jacobian::set_dense(const Tensor& matrix, const std::vector<size_t>& parameters,
                         JacobianMethod method) {
  int64_t column = 0;
  for (const size_t parameter : parameters) {
    const int64_t size = offsets_[parameter + 1] - offsets_[parameter];
    std::erase_if(parts_, [&](const JacobianPart& part) { return part.parameter == parameter; });
    parts_.push_back({.parameter = parameter,
                      .first_row = 0,
                      .left = in_row_order(matrix.narrow(1, column, size)).unsqueeze(1),
                      .right = matrix.new_ones({rows(), 1, 1})});
    methods_[parameter] = method;
    column += size;
  }
}

Tensor Jacobian::excess_errors(const Layout& layout, const Tensor& seed, int64_t first_row,
                               const Tensor& block, const std::vector<Tensor>& expected) const {
  const Tensor actual = seed.new_zeros({columns()});
  // An error is measured against the terms that were summed, which may have cancelled. The values
  // of one tensor may differ in their units, so a column that is at hand is its own measure.
  const Tensor column_sizes = seed.new_zeros({columns()});
  std::vector<Tensor> factor_sizes(expected.size(), seed.new_zeros({}));
  for (const JacobianPart& part : parts_) {
    const int64_t top = std::max(first_row, part.first_row);
    const int64_t count = std::min(first_row + block.numel(), part.first_row + part.rows()) - top;
    if (count <= 0) {
      continue;
    }
    const Tensor left = part.left.narrow(0, top - part.first_row, count);
    const Tensor right = part.right.narrow(0, top - part.first_row, count);
    of_parameter(actual, part)
        .addmm_(as_matrix(left).t(),
                as_matrix(right * seed.narrow(0, top, count).view({-1, 1, 1})));
    if (methods_[part.parameter] == JacobianMethod::OnePass) {
      factor_sizes[part.parameter] =
          factor_sizes[part.parameter] + (left.norm(2, {2}) * right.norm(2, {2})).norm();
    } else {
      of_parameter(column_sizes, part).add_(left.norm(2, {0}).t());
    }
  }
  // They may have cancelled in the graph too, as for a bias before a normalisation. What is left
  // then is rounding beside the effect of the other parameters, each moved by its own size.
  std::vector<Tensor> sizes;
  for (const Parameter& parameter : layout.parameters()) {
    sizes.push_back(real_view(parameter.tensor).reshape({-1}).to(seed.options()).abs());
  }
  const Tensor magnitudes = at::cat(sizes);
  const Tensor effects =
      at::where(magnitudes > 0, (actual * magnitudes).norm() / magnitudes, actual.norm());
  constexpr double kRoundings = 100;
  std::vector<Tensor> excesses;
  for (size_t i = 0; i < expected.size(); ++i) {
    const auto own = [&](const Tensor& vector) {
      return vector.slice(0, offsets_[i], offsets_[i + 1]);
    };
    const double epsilon = std::max(product_epsilon(layout.parameters()[i].tensor.scalar_type()),
                                    product_epsilon(block.scalar_type()));
    const double tolerance = std::sqrt(epsilon);
    excesses.push_back(!expected[i].defined()
                           ? seed.new_zeros({})
                           : (own(actual) - expected[i])
                                 .abs_()
                                 .sub_(own(column_sizes), tolerance)
                                 .sub_(own(effects), std::min(kRoundings * epsilon, tolerance))
                                 .clamp_min_(0)
                                 .norm()
                                 .sub_(factor_sizes[i], tolerance));
  }
  return at::stack(excesses);
}

std::vector<size_t> Jacobian::wrong_parameters(
    const Residuals& residuals, const Tensor& seed,
    const std::vector<std::vector<Tensor>>& expected) const {
  const Tensor in_order = in_row_order(seed);
  Tensor excesses = seed.new_zeros({std::ssize(methods_)});
  int64_t first_row = 0;
  // Block by block, so that a term with a large weight hides no error in another.
  for (size_t i = 0; i < expected.size() && !methods_.empty(); ++i) {
    const Tensor& block = residuals.blocks()[i];
    excesses = excesses.maximum(
        excess_errors(residuals.leaves().layout(), in_order, first_row, block, expected[i]));
    first_row += block.numel();
  }
  const std::vector<double> found = host_values(excesses);
  std::vector<size_t> wrong;
  for (size_t i = 0; i < methods_.size(); ++i) {
    const bool has_parts = std::ranges::count(parts_, i, &JacobianPart::parameter) > 0;
    const bool is_needed = methods_[i] != JacobianMethod::Unused && offsets_[i + 1] > offsets_[i];
    if (is_needed && !(has_parts && found[i] <= 0)) {
      wrong.push_back(i);
    }
  }
  return wrong;
}

Tensor Jacobian::in_row_order(const Tensor& values) const { return values.index_select(0, order_); }

Tensor Jacobian::of_parameter(const Tensor& vector, const JacobianPart& part) const {
  const int64_t height = part.left.size(2);
  const int64_t width = part.right.size(2);
  return vector.narrow(0, offsets_[part.parameter], height * width).view({height, width});
}

Tensor Jacobian::times(const Tensor& vector) const {
  Tensor product = vector.new_zeros({rows()});
  for (const JacobianPart& part : parts_) {
    const Tensor terms =
        as_matrix(part.left).mm(of_parameter(vector, part)).mul_(as_matrix(part.right));
    product.narrow(0, part.first_row, part.rows()).add_(terms.view({part.rows(), -1}).sum(1));
  }
  return product;
}

Tensor Jacobian::transposed_times(const Tensor& vector) const {
  Tensor product = vector.new_zeros({columns()});
  for (const JacobianPart& part : parts_) {
    const Tensor weights = vector.narrow(0, part.first_row, part.rows()).view({-1, 1, 1});
    of_parameter(product, part).addmm_(as_matrix(part.left).t(), as_matrix(part.right * weights));
  }
  return product;
}

Tensor Jacobian::squared_norm() const {
  const auto term_products = [](const Tensor& factor) {
    return factor.size(1) == 1 ? factor.norm(2, {2}).square_() : factor.bmm(factor.mT());
  };
  Tensor sum = order_.new_zeros({}, ops::wide_dtype(order_.device()));
  for (const JacobianPart& part : parts_) {
    sum.add_(term_products(part.left).flatten().dot(term_products(part.right).flatten()));
  }
  return sum;
}

void Jacobian::write_block(const Tensor& out, int64_t first_row, int64_t first_column) const {
  out.zero_();
  for (const JacobianPart& part : parts_) {
    const int64_t offset = offsets_[part.parameter];
    const int64_t width = part.right.size(2);
    const int64_t top = std::max(first_row, part.first_row);
    const int64_t bottom = std::min(first_row + out.size(0), part.first_row + part.rows());
    const int64_t begin = std::max(first_column, offset);
    const int64_t end = std::min(first_column + out.size(1), offsets_[part.parameter + 1]);
    if (top >= bottom || begin >= end) {
      continue;
    }
    const Tensor left = part.left.narrow(0, top - part.first_row, bottom - top)
                            .narrow(2, (begin - offset) / width, (end - begin) / width)
                            .transpose(1, 2);
    const Tensor right = part.right.narrow(0, top - part.first_row, bottom - top);
    Tensor target = out.narrow(0, top - first_row, bottom - top)
                        .narrow(1, begin - first_column, end - begin)
                        .unflatten(1, {-1, width});
    if (right.size(1) == 1) {
      at::mul_out(target, left, right);
    } else {
      target.copy_(left.bmm(right));
    }
  }
}

}  // namespace torchqn::detail
