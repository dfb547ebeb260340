#include "model/gauss_newton/low_rank/step_subspace.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/record_function.h>

#include "model/gauss_newton/solvers/normal_matrices.h"
#include "ops/factorizations.h"
#include "vectors/layout.h"

namespace torchqn::detail {
namespace {

/// The images differ greatly in length, but hardly depend on each other. So F'F loses few digits
/// even where J'J would lose all, and this share of each diagonal entry covers its rounding.
double ridge_for(const Tensor& gram) { return 500 * epsilon_of(gram.scalar_type()); }

Tensor solved(const Tensor& triangle, const Tensor& vector, bool is_upper) {
  return at::linalg_solve_triangular(triangle, vector.unsqueeze(1), is_upper).squeeze(1);
}

int64_t first_column_of(const Linearization& linear, int64_t ranks_ahead) {
  const Collectives& collectives = linear.space().collectives();
  return linear.jacobian().columns() * (collectives.rank() + ranks_ahead) / collectives.size();
}

}  // namespace

StepSubspace::StepSubspace(const Linearization& linear, int64_t capacity)
    : linear_(linear),
      capacity_(capacity),
      first_column_(first_column_of(linear, 0)),
      columns_(first_column_of(linear, 1) - first_column_),
      vectors_(columns_, capacity, linear.residuals().options()),
      images_(linear.jacobian().rows(), capacity, linear.residuals().options()) {}

Tensor StepSubspace::slice_of(const Tensor& whole) const {
  return whole.narrow(-1, first_column_, columns_);
}

Tensor StepSubspace::whole_of(const Tensor& slice) const {
  if (!linear_.space().collectives().is_distributed()) {
    return slice;
  }
  const int64_t after = linear_.jacobian().columns() - first_column_ - columns_;
  return linear_.summed(at::constant_pad_nd(slice, {first_column_, after}).contiguous());
}

Tensor StepSubspace::vector_at(const Tensor& coordinates) const {
  return vectors_.add_combination(coordinates.new_zeros({columns_}), coordinates);
}

Tensor StepSubspace::image_at(const Tensor& coordinates) const {
  return images_.add_combination(coordinates.new_zeros({linear_.jacobian().rows()}), coordinates);
}

Tensor StepSubspace::project_out(Tensor slices) const {
  const Tensor coordinates = linear_.summed(vectors_.products_with(slices));
  return vectors_.add_combination(std::move(slices), coordinates, -1);
}

void StepSubspace::append(const Tensor& slices, const Tensor& images) {
  const int64_t first = size();
  vectors_.append(slices);
  images_.append(images);
  const Tensor rows =
      linear_.summed(images.size(0) == 1 ? images_.products_with(images[0]).unsqueeze(0)
                                         : images_.products_with(images));
  gram_.push_back(rows);
  if (triangle_.defined()) {
    TORCH_INTERNAL_ASSERT(rows.size(0) == 1);
    const Tensor square = rows[0][first];
    const Tensor row = solved(triangle_, rows[0].slice(0, 0, first), /*is_upper=*/false);
    triangle_ = at::constant_pad_nd(triangle_, {0, 1, 0, 1});
    triangle_[first].slice(0, 0, first).copy_(row);
    triangle_[first][first].copy_(
        ((square - row.dot(row)).clamp_min(0) + (ridge_for(rows) * square) + damping_).sqrt());
  }
}

void StepSubspace::truncate(int64_t size) {
  vectors_.truncate(size);
  images_.truncate(size);
  std::erase_if(gram_, [&](const Tensor& rows) { return rows.size(1) > size; });
  triangle_ = triangle_.slice(0, 0, size).slice(1, 0, size);
}

void StepSubspace::factor(double damping) {
  RECORD_USER_SCOPE("torchqn::cholesky");
  damping_ = damping;
  triangle_ = Tensor();
  const Tensor matrix = linear_.residuals().new_zeros({size(), size()});
  for (const Tensor& rows : gram_) {
    matrix.slice(0, rows.size(1) - rows.size(0), rows.size(1))
        .slice(1, 0, rows.size(1))
        .copy_(rows);
  }
  const Tensor diagonal = matrix.diagonal().clone();
  double has_failed = 1;
  // Only entries that are not finite make all of these fail, and then the step is not finite.
  double ridge = ridge_for(matrix);
  while (has_failed != 0 && ridge < 1) {
    matrix.diagonal().copy_((diagonal * (1 + ridge)) + damping);
    const auto [upper, failure] = ops::cholesky(matrix.t(), /*upper=*/true);
    triangle_ = upper.t();
    linear_.space().readback().add(failure.to(matrix.options()), &has_failed, Merge::Max).fetch();
    ridge *= 1e3;
  }
}

Tensor StepSubspace::slopes_of(const Tensor& residuals, const Tensor& penalty_slopes) const {
  const Tensor slopes = images_.products_with(residuals);
  return linear_.summed(penalty_slopes.defined() ? slopes + vectors_.products_with(penalty_slopes)
                                                 : slopes);
}

double StepSubspace::hat_trace() const {
  return static_cast<double>(size()) -
         (damping_ * linear_.agreed(inverse_diagonal(triangle_.t()).sum()));
}

Tensor StepSubspace::minimum_for(const Tensor& slopes) const {
  return solved(triangle_.t(), solved(triangle_, slopes, /*is_upper=*/false), /*is_upper=*/true)
      .neg_();
}

}  // namespace torchqn::detail
