#include "residuals/jacobian.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/mul.h>
#include <ATen/ops/stack.h>
#include <ATen/record_function.h>

#include "ops/ops.h"
#include "residuals/general_jacobian.h"
#include "residuals/one_pass.h"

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

/// The same numbers at every call. They are exact in any dtype down to bfloat16.
Tensor random_like(const Tensor& vector) {
  constexpr int64_t kLevels = 128;
  return at::empty(vector.sizes(), at::kFloat)
      .random_(-kLevels, kLevels, at::detail::createCPUGenerator(0))
      .div_(kLevels)
      .to(vector.options());
}

Tensor as_matrix(const Tensor& factor) { return factor.flatten(0, 1); }

}  // namespace

Jacobian::Jacobian(const Residuals& residuals, const std::function<void(int64_t)>& reserve,
                   const std::function<void()>& poll) {
  RECORD_USER_SCOPE("torchqn::jacobian");
  const Leaves& leaves = residuals.leaves();
  for (const Parameter& parameter : leaves.layout().parameters()) {
    offsets_.push_back(offsets_.back() + parameter.size);
  }
  double epsilon = leaves.layout().epsilon();
  for (const Tensor& block : residuals.blocks()) {
    epsilon = std::max(epsilon, epsilon_of(block.scalar_type()));
  }
  tolerance_ = std::sqrt(epsilon);

  const Tensor all = joined_with_graph(residuals);
  const Tensor seed = random_like(all);
  const std::vector<Tensor> expected = leaves.gradients(all, seed, leaves.all());
  for (const Tensor& gradient : expected) {
    methods_.push_back(gradient.defined() ? JacobianMethod::OnePass : JacobianMethod::Unused);
  }

  // Usually row i of each layer serves residual i, and the check then saves finding that out.
  const OnePass one_pass(residuals.blocks(), leaves, all.options());
  std::vector<size_t> others;
  for (const bool may_assume : {true, false}) {
    OnePass::Result result = one_pass.run(may_assume);
    order_ = std::move(result.order);
    parts_ = std::move(result.parts);
    others = wrong_parameters(seed, expected);
    const auto has_parts = [&](size_t parameter) {
      return std::ranges::count(parts_, parameter, &JacobianPart::parameter) > 0;
    };
    if (!result.has_assumed || std::ranges::none_of(others, has_parts)) {
      break;
    }
  }

  int64_t other_columns = 0;
  for (const size_t parameter : others) {
    other_columns += offsets_[parameter + 1] - offsets_[parameter];
  }
  reserve(rows() * other_columns);
  // A second derivative can be missing, or wrong in silence. The rows need none.
  if (const Tensor matrix = other_columns > 0 && other_columns < rows()
                                ? jacobian_by_columns(all, leaves, others, poll)
                                : Tensor();
      matrix.defined()) {
    set_dense(matrix, others, JacobianMethod::Columns);
    others = wrong_parameters(seed, expected);
  }
  if (rows() > 0 && !others.empty()) {
    set_dense(jacobian_by_rows(all, leaves, others, poll), others, JacobianMethod::Rows);
  }

  const Tensor roots = in_row_order(residuals.root_weights()).view({-1, 1, 1});
  for (const JacobianPart& part : parts_) {
    part.left.mul_(roots.narrow(0, part.first_row, part.rows()));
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

std::vector<size_t> Jacobian::wrong_parameters(const Tensor& seed,
                                               const std::vector<Tensor>& expected) const {
  const Tensor actual = transposed_times(in_row_order(seed));
  // An error is measured against the terms that were summed, which may have cancelled.
  std::vector<Tensor> scales(expected.size(), seed.new_zeros({}));
  for (const JacobianPart& part : parts_) {
    scales[part.parameter] =
        scales[part.parameter] + (part.left.norm(2, {2}) * part.right.norm(2, {2})).norm();
  }
  // They may have cancelled in the graph too, as for a bias before a normalisation.
  constexpr double kRoundings = 100;
  const Tensor rounding = actual.norm() * (kRoundings * tolerance_ * tolerance_);
  std::vector<Tensor> excesses = {seed.new_zeros({})};
  for (size_t i = 0; i < expected.size(); ++i) {
    const Tensor own = actual.slice(0, offsets_[i], offsets_[i + 1]);
    excesses.push_back(expected[i].defined()
                           ? (own - expected[i]).norm() - (tolerance_ * scales[i]) - rounding
                           : excesses[0]);
  }
  const std::vector<double> found = host_values(at::stack(excesses));
  std::vector<size_t> wrong;
  for (size_t i = 0; i < expected.size(); ++i) {
    const bool has_parts = std::ranges::count(parts_, i, &JacobianPart::parameter) > 0;
    const bool is_needed = expected[i].defined() && expected[i].numel() > 0;
    if (is_needed && !(has_parts && found[i + 1] <= 0)) {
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
