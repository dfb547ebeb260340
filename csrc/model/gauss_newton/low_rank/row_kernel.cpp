#include "model/gauss_newton/low_rank/row_kernel.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/tensor.h>

#include "residuals/jacobian/forms/part_products.h"

namespace torchqn::detail {
namespace {

/// What decides one parameter's form. Each is a maximum over all its parts, on all ranks.
struct FormFacts {
  enum Fact : std::uint8_t { kTerms, kHeight, kWidth, kNeedsValues };

  void add(const JacobianPart& part) {
    const std::array<int64_t, 4> own = {
        part.left.size(1), part.left.size(2), part.right.size(2),
        !part.is_in_factors() || part.column_scales.defined() ? 1 : 0};
    for (size_t i = 0; i < own.size(); ++i) {
      maxima.at(i) = std::max(maxima.at(i), static_cast<double>(own.at(i)));
    }
  }
  [[nodiscard]] int64_t at(Fact fact) const { return static_cast<int64_t>(maxima.at(fact)); }

  std::array<double, 4> maxima{};
  /// The least and the greatest of its entries of W.
  std::array<double, 2> scales = {1, 1};
};

}  // namespace

Tensor indices_for(const Tensor& like, const std::vector<int64_t>& numbers) {
  return at::tensor(numbers, at::kLong).to(like.device());
}

RowKernel::RowKernel(const ScaledJacobian& jacobian)
    : scaled_(jacobian),
      jacobian_(FactoredJacobian::of(jacobian.linear().jacobian())),
      forms_(jacobian_.parameters()) {
  std::vector<FormFacts> facts(forms_.size());
  for (const JacobianPart& part : jacobian_.parts()) {
    facts[part.parameter].add(part);
  }
  Readback readback = jacobian.linear().space().readback();
  for (size_t i = 0; i < facts.size(); ++i) {
    readback.add_flags(facts[i].maxima);
    if (const Tensor scales = scales_of(i); scales.defined() && scales.numel() > 0) {
      readback.add(at::stack({scales.min(), scales.max()}), facts[i].scales.data(), Merge::Max);
    }
  }
  readback.fetch();
  for (size_t i = 0; i < facts.size(); ++i) {
    const FormFacts& own = facts[i];
    const Form form = {.terms = own.at(FormFacts::kTerms),
                       .height = own.at(FormFacts::kHeight),
                       .width = own.at(FormFacts::kWidth),
                       .scale = own.scales[0]};
    // Parts of different shapes would make the greatest height and width too large together.
    if (own.at(FormFacts::kNeedsValues) == 0 && own.scales[0] == own.scales[1] &&
        form.height * form.width == jacobian_.columns_of(i) &&
        are_factors_cheaper(form.terms, form.height, form.width)) {
      forms_[i] = form;
    }
  }
}

Tensor RowKernel::scales_of(size_t parameter) const {
  const Tensor& all = scaled_.scales();
  return all.defined()
             ? all.narrow(0, jacobian_.first_column(parameter), jacobian_.columns_of(parameter))
             : all;
}

double RowKernel::cost() const {
  double sum = 0;
  for (size_t i = 0; i < forms_.size(); ++i) {
    const Form& form = forms_[i];
    sum += form.terms > 0 ? cost_from_factors(form.terms, form.height, form.width)
                          : cost_from_values(jacobian_.columns_of(i));
  }
  return sum;
}

Tensor RowKernel::diagonal() const {
  const Tensor sum = scaled_.linear().residuals().new_zeros({jacobian_.rows()});
  for (JacobianPart part : jacobian_.parts()) {
    const Form& form = forms_[part.parameter];
    if (const Tensor scales = scales_of(part.parameter); scales.defined() && form.terms == 0) {
      part.column_scales = part.column_scales.defined() ? part.column_scales * scales : scales;
    }
    const Tensor squares = sum.new_zeros({part.rows()});
    add_row_squares(squares, part);
    sum.narrow(0, part.first_row, part.rows()).add_(squares, form.scale * form.scale);
  }
  return sum.clamp_min(0);
}

RowKernel::Rows RowKernel::gather(const std::vector<int64_t>& own, int64_t first,
                                  int64_t count) const {
  // All parts lie side by side in one matrix, which then travels in one message.
  std::vector<int64_t> sizes;
  for (size_t i = 0; i < forms_.size(); ++i) {
    const Form& form = forms_[i];
    sizes.push_back(form.terms > 0 ? form.terms * form.height : jacobian_.columns_of(i));
    sizes.push_back(form.terms * form.width);
  }
  const Tensor all = scaled_.linear().residuals().new_zeros({count, c10::sum_integers(sizes)});
  const std::vector<Tensor> pieces = all.split_with_sizes(sizes, 1);
  Rows rows;
  for (size_t i = 0; i < forms_.size(); ++i) {
    rows.push_back(JacobianPart::of_matrix(i, 0, pieces[2 * i]));
    if (const int64_t terms = forms_[i].terms; terms > 0) {
      rows.back().left = pieces[2 * i].unflatten(1, {terms, -1});
      rows.back().right = pieces[(2 * i) + 1].unflatten(1, {terms, -1});
    }
  }
  const Tensor indices = indices_for(all, own);
  for (JacobianPart part : jacobian_.parts()) {
    const int64_t begin = std::ranges::lower_bound(own, part.first_row) - own.begin();
    const int64_t end = std::ranges::lower_bound(own, part.first_row + part.rows()) - own.begin();
    if (begin == end) {
      continue;
    }
    const Tensor within = indices.slice(0, begin, end) - part.first_row;
    part.left = part.left.index_select(0, within);
    part.right = part.right.index_select(0, within);
    const JacobianPart target = rows[part.parameter].some_rows(first + begin, end - begin);
    if (target.is_in_factors()) {
      target.left.narrow(1, 0, part.left.size(1)).copy_(part.left);
      target.right.narrow(1, 0, part.left.size(1)).copy_(part.right);
    } else {
      target.left.squeeze(1).copy_(part.matrix(0, part.rows()));
    }
  }
  std::ignore = scaled_.linear().summed(all);
  return rows;
}

RowKernel::Rows RowKernel::chosen(Rows rows, const Tensor& indices) {
  for (JacobianPart& part : rows) {
    part.left = part.left.index_select(0, indices);
    part.right = part.right.index_select(0, indices);
  }
  return rows;
}

RowKernel::Rows RowKernel::weighted(Rows rows) const {
  for (JacobianPart& part : rows) {
    if (const Tensor scales = scales_of(part.parameter); scales.defined()) {
      part.left = part.is_in_factors() ? part.left * std::pow(forms_[part.parameter].scale, 2)
                                       : part.left * scales.square();
    }
  }
  return rows;
}

Tensor RowKernel::matrix_of(const Rows& rows) const {
  std::vector<Tensor> pieces(rows.size());
  std::ranges::transform(rows, pieces.begin(), [](const JacobianPart& part) {
    return part.is_in_factors() ? part.matrix(0, part.rows()) : part.left.squeeze(1);
  });
  return scaled_.scaled(at::cat(pieces, 1));
}

Tensor RowKernel::products_among(const Rows& rows) const {
  const int64_t count = rows.front().rows();
  Tensor sum = rows.front().left.new_zeros({count, count});
  for (const JacobianPart& part : weighted(rows)) {
    add_row_products(sum, part, rows[part.parameter]);
  }
  return sum;
}

Tensor RowKernel::products_with_all(const Rows& rows) const {
  return scaled_.products_with_rows(weighted(rows));
}

}  // namespace torchqn::detail
