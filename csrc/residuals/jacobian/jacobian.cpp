#include "residuals/jacobian/jacobian.h"

#include <ATen/ops/zeros.h>

#include "residuals/probes.h"

namespace torchqn::detail {

void Jacobian::write_tile(const Tensor& out, int64_t first_row, int64_t first_column) const {
  for (int64_t row = 0; row < out.size(0); ++row) {
    const Tensor unit = out.new_zeros({rows()});
    unit[first_row + row].fill_(1);
    out[row].copy_(transposed_times(unit).narrow(0, first_column, out.size(1)));
  }
}

Tensor Jacobian::estimate_column_squares(at::TensorOptions wide) const {
  // For random signs w, the square of an entry of J'w is its column's on average.
  constexpr int64_t kProbes = 16;
  // They are windows on one sequence, so that they take the memory of two.
  const int64_t shift = 1 + (rows() / kProbes);
  Tensor sums = at::zeros({columns()}, wide);
  const Tensor signs = random_like(sums.new_empty({rows() + (kProbes * shift)})).sign_();
  for (int64_t i = 0; i < kProbes; ++i) {
    sums.add_(transposed_times(signs.narrow(0, i * shift, rows())).square_(), 1.0 / kProbes);
  }
  return sums;
}

}  // namespace torchqn::detail
