#include "residuals/jacobian/forms/factored_jacobian.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/bmm.h>
#include <ATen/ops/mul.h>
#include <ATen/ops/zeros.h>
#include <c10/util/accumulate.h>

#include "residuals/jacobian/forms/part_products.h"

namespace torchqn::detail {
namespace {

Tensor as_matrix(const Tensor& factor) { return factor.flatten(0, 1); }

/// Writes the sums of outer products, [rows, height * width], from [rows, terms, height] and
/// [rows, terms, width].
void write_products(const Tensor& out, const Tensor& left, const Tensor& right) {
  Tensor target = out.unflatten(1, {-1, right.size(2)});
  if (right.size(1) == 1) {
    at::mul_out(target, left.mT(), right);
  } else if (target.is_contiguous()) {
    at::bmm_out(target, left.mT(), right);
  } else {
    target.copy_(left.mT().bmm(right));
  }
}

int64_t values_in(const std::vector<std::vector<int64_t>>& shapes) {
  return std::transform_reduce(shapes.begin(), shapes.end(), int64_t{0}, std::plus(),
                               [](const auto& own) { return c10::multiply_integers(own); });
}

}  // namespace

JacobianPart JacobianPart::of_matrix(size_t parameter, int64_t first_row, const Tensor& matrix) {
  return {.parameter = parameter,
          .first_row = first_row,
          .left = matrix.unsqueeze(1),
          .right = matrix.new_ones({matrix.size(0), 1, 1})};
}

JacobianPart JacobianPart::some_rows(int64_t first, int64_t count) const {
  return {.parameter = parameter,
          .first_row = first_row + first,
          .left = left.narrow(0, first, count),
          .right = right.narrow(0, first, count),
          .column_scales = column_scales};
}

Tensor JacobianPart::matrix(int64_t first, int64_t count) const {
  const Tensor rows = left.new_empty({count, left.size(2) * right.size(2)});
  write_products(rows, left.narrow(0, first, count), right.narrow(0, first, count));
  return column_scales.defined() ? rows.mul_(column_scales) : rows;
}

void JacobianPart::add_transposed_product(const Tensor& sum, const Tensor& weights) const {
  const Tensor lefts = as_matrix(left).t();
  const Tensor rights = as_matrix(right * weights.view({-1, 1, 1}));
  if (column_scales.defined()) {
    sum.addcmul_(lefts.mm(rights).flatten(), column_scales);
  } else {
    sum.view({left.size(2), right.size(2)}).addmm_(lefts, rights);
  }
}

FactoredJacobian::FactoredJacobian(int64_t rows, const std::vector<std::vector<int64_t>>& shapes,
                                   std::vector<JacobianPart> parts)
    : Jacobian(rows, values_in(shapes)), parts_(std::move(parts)) {
  for (const std::vector<int64_t>& shape : shapes) {
    offsets_.push_back(offsets_.back() + c10::multiply_integers(shape));
    row_lengths_.push_back(shape.size() == 2 ? std::max<int64_t>(1, shape[1]) : 1);
  }
}

std::shared_ptr<const Jacobian> FactoredJacobian::with_column_scales(const Tensor& scales) const {
  auto scaled = std::make_shared<FactoredJacobian>(*this);
  for (JacobianPart& part : scaled->parts_) {
    // Factors of 1 would only make the products with this part slower.
    if (const Tensor own = of_parameter(scales, part); own.ne(1).any().item<bool>()) {
      part.column_scales = part.column_scales.defined() ? part.column_scales.mul(own) : own;
    }
  }
  return scaled;
}

Tensor FactoredJacobian::of_parameter(const Tensor& vector, const JacobianPart& part) const {
  return vector.narrow(0, offsets_[part.parameter], columns_of(part.parameter));
}

Tensor FactoredJacobian::times(const Tensor& vector) const {
  Tensor product = vector.new_zeros({rows()});
  for (const JacobianPart& part : parts_) {
    const Tensor own = part.column_scales.defined()
                           ? of_parameter(vector, part) * part.column_scales
                           : of_parameter(vector, part);
    const Tensor terms =
        as_matrix(part.left).mm(own.view({part.left.size(2), -1})).mul_(as_matrix(part.right));
    product.narrow(0, part.first_row, part.rows()).add_(terms.view({part.rows(), -1}).sum(1));
  }
  return product;
}

Tensor FactoredJacobian::transposed_times(const Tensor& vector) const {
  Tensor product = vector.new_zeros({columns()});
  for (const JacobianPart& part : parts_) {
    part.add_transposed_product(of_parameter(product, part),
                                vector.narrow(0, part.first_row, part.rows()));
  }
  return product;
}

Tensor FactoredJacobian::squared_norm(at::TensorOptions wide) const {
  const Tensor squares = at::zeros({rows()}, wide);
  for (const JacobianPart& part : parts_) {
    add_row_squares(squares.narrow(0, part.first_row, part.rows()), part);
  }
  return squares.sum();
}

double FactoredJacobian::size_in_memory() const {
  int64_t values = 0;
  for (const JacobianPart& part : parts_) {
    values += part.left.numel() + part.right.numel();
  }
  return static_cast<double>(values);
}

void FactoredJacobian::write_tile(const Tensor& out, int64_t first_row,
                                  int64_t first_column) const {
  out.zero_();
  for (const JacobianPart& part : parts_) {
    const int64_t offset = offsets_[part.parameter];
    const int64_t width = part.right.size(2);
    const int64_t top = std::max(first_row, part.first_row);
    const int64_t rows = std::min(first_row + out.size(0), part.first_row + part.rows()) - top;
    const int64_t begin = std::max(first_column, offset) - offset;
    const int64_t end = std::min(first_column + out.size(1), offsets_[part.parameter + 1]) - offset;
    if (rows <= 0 || begin >= end) {
      continue;
    }
    const Tensor left = part.left.narrow(0, top - part.first_row, rows)
                            .slice(2, begin / width, (end + width - 1) / width);
    const Tensor right = part.right.narrow(0, top - part.first_row, rows);
    const Tensor target =
        out.narrow(0, top - first_row, rows).narrow(1, offset + begin - first_column, end - begin);
    if (begin % width == 0 && end % width == 0) {
      write_products(target, left, right);
    } else {
      target.copy_(left.mT().bmm(right).flatten(1).narrow(1, begin % width, end - begin));
    }
    if (part.column_scales.defined()) {
      target.mul_(part.column_scales.slice(0, begin, end));
    }
  }
}

}  // namespace torchqn::detail
