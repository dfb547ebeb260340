#include "inference/sparse_covariance.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/full.h>
#include <ATen/ops/zeros.h>

#include "graph/backward.h"

namespace torchqn::detail {
namespace {

/// How many right sides of this length to solve for together.
int64_t sides_in_chunk(int64_t length) { return 1 + ((int64_t{1} << 20U) / length); }

}  // namespace

SparseCovariance::SparseCovariance(std::shared_ptr<SparseFit> fit, double factor,
                                   const LinearizedLoss& loss)
    : fit_(std::move(fit)),
      factor_(factor),
      max_bytes_(loss.budget().options.max_bytes),
      variances_((factor * fit_->system().inverse_diagonal())
                     .where(fit_->is_moving(), 0)
                     .to(loss.point().options())) {}

Tensor SparseCovariance::variances_of(const Tensor& values, const Leaves& leaves) const {
  // For fewer, a pass and a solve for each are quicker than the search for a pattern.
  constexpr int64_t kLeastForPattern = 200;
  const Tensor rows = joined_rows(values, variances_.options());
  const at::NoGradGuard no_graph;
  const int64_t count = rows.numel();
  const int64_t length = variances_.numel();
  std::shared_ptr<const Jacobian> slopes;
  Tensor forms = at::full({count}, NAN, at::kDouble);
  if (const auto found =
          count < kLeastForPattern
              ? nullptr
              : SparseFinder().find({.blocks = rows,
                                     .factors = rows.new_ones({count}),
                                     .leaves = leaves,
                                     .memory = MemoryLimit(count, length, 0, max_bytes_, ""),
                                     .poll = [] {},
                                     .is_required = false})) {
    slopes = found->with_column_scales(fit_->is_moving());
    forms = fit_->system().inverse_forms(*SparseJacobian::of(*slopes));
  }
  for (const Tensor& some : forms.isnan().nonzero().flatten().split(sides_in_chunk(length))) {
    const Tensor tile = forms.new_empty({some.numel(), length});
    for (int64_t i = 0; i < some.numel(); ++i) {
      const auto row = some[i].item<int64_t>();
      if (slopes) {
        slopes->write_tile(tile.slice(0, i, i + 1), row, 0);
      } else {
        const Tensor seed = rows.new_zeros({count});
        seed[row].fill_(1);
        tile[i].copy_(leaves.gradient({edge_of(rows)}, seed));
      }
    }
    if (some.numel() > 0) {
      tile.masked_fill_(~fit_->is_moving(), 0);
      forms.index_copy_(0, some, (fit_->system().solve_each(tile) * tile).sum(1));
    }
  }
  return (factor_ * forms).clamp_min_(0).to(variances_.options());
}

Tensor SparseCovariance::matrix() const {
  const int64_t size = variances_.numel();
  const int64_t bytes = size * size * variances_.element_size();
  TORCH_CHECK_VALUE(bytes <= max_bytes_, "covariance() is a dense matrix of ", size, " by ", size,
                    ", which takes ", bytes, " bytes, above max_dense_bytes=", max_bytes_,
                    ". Use standard_errors(), which does without it");
  Tensor matrix = variances_.new_empty({size, size});
  for (int64_t first = 0; first < size; first += sides_in_chunk(size)) {
    const Tensor rows = matrix.slice(0, first, first + sides_in_chunk(size));
    const Tensor units = at::zeros(rows.sizes(), at::kDouble);
    units.diagonal(first).fill_(factor_);
    rows.copy_(fit_->system().solve_each(units * fit_->is_moving()));
  }
  return matrix;
}

}  // namespace torchqn::detail
