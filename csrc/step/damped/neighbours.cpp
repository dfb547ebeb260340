#include "step/damped/neighbours.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cdist.h>
#include <ATen/ops/stack.h>

#include "residuals/probes.h"

namespace torchqn::detail {

Neighbours::Neighbours(const Linearization& linear, const Jacobian& jacobian,
                       const Tensor& is_observed) {
  // So many random projections keep the distances between rows well enough, and so many rows give
  // the means to a few percent.
  constexpr int64_t kProjections = 12;
  constexpr int64_t kSamples = 256;
  std::vector<Tensor> images;
  for (const Tensor& direction :
       random_like(linear.residuals().new_empty({kProjections, jacobian.columns()})).unbind()) {
    images.push_back(jacobian.times(direction));
  }
  const Tensor rows = is_observed.nonzero().flatten();
  const Tensor places = at::stack(images, 1).index_select(0, rows);
  const Tensor residuals = linear.residuals().index_select(0, rows);
  Tensor sums = residuals.new_zeros({4});
  const Tensor samples = at::arange(0, rows.numel(), 1 + (rows.numel() / kSamples), rows.options());
  for (const Tensor& some : rows.numel() > 1 ? samples.split(32) : std::vector<Tensor>()) {
    const Tensor own = residuals.index_select(0, some).unsqueeze(1);
    const Tensor own_places = places.index_select(0, some);
    // By differences, since products would not give zero for equal rows.
    const Tensor distances = at::cdist(own_places, places, 2, /*compute_mode=*/2);
    const Tensor is_repeated = (distances <= 1e-6 * own_places.norm(2, {1}, true)) &
                               ((residuals - own).abs() <= 1e-5 * own.abs());
    const Tensor other =
        residuals.take(distances.masked_fill(is_repeated, INFINITY).argmin(1, true));
    sums +=
        at::stack({(own - other).square().sum(), (own.square() + other.square()).sum(),
                   is_repeated.sum(1, false, sums.scalar_type()).clamp_min(1).reciprocal().sum(),
                   sums.new_full({}, some.numel())});
  }
  std::array<double, 4> totals{};
  linear.space().readback().add(sums, totals.data(), Merge::Sum).fetch();
  const auto [differences, squares, distinct, count] = totals;
  roughness = squares > 0 ? differences / squares : 0;
  distinct_share = count > 0 ? distinct / count : 1;
}

}  // namespace torchqn::detail
