#include "model/basis/compression.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/linalg_eigh.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/stack.h>

#include "model/basis/basis.h"

namespace torchqn::detail {

Compression compress(const VectorSpace& space, const Triangle& inverse, double outside,
                     std::vector<Numbers> essential, int64_t count) {
  const int64_t order = inverse.order();
  const int64_t fixed = std::min<int64_t>(std::ssize(essential), count);
  std::vector<Tensor> columns;
  for (int64_t i = 0; i < fixed; ++i) {
    essential[i].resize(order);
    columns.push_back(host_tensor(essential[i]));
  }
  const Tensor frame = std::get<0>(at::linalg_qr(at::stack(columns, 1), "complete"));
  const Tensor rest = frame.slice(1, fixed);
  const Tensor matrix = to_tensor(inverse);
  auto [values, vectors] = at::linalg_eigh(rest.t().mm(matrix).mm(rest));
  // Below this an eigenvalue is the rounding of the largest.
  const double floor = std::numeric_limits<double>::epsilon() * std::abs(values[-1].item<double>());
  const Tensor logs = values.clamp_min(std::max(floor, std::numeric_limits<double>::min())).log_();
  // Forgetting a stiff direction makes the next steps overshoot along it, while forgetting a flat
  // one only raises the value outside, which lets new directions be explored sooner.
  constexpr double kWeightOfFlatDirections = 0.3;
  const Tensor excess = logs - std::log(outside);
  const Tensor ranking = (excess * kWeightOfFlatDirections)
                             .maximum(-excess)
                             .argsort(/*stable=*/true, 0, /*descending=*/true);
  const Tensor kept =
      at::cat({frame.slice(1, 0, fixed),
               rest.mm(vectors.index_select(1, ranking.slice(0, 0, count - fixed)))},
              1)
          .t();
  const Tensor dropped =
      logs.index_select(0, ranking.slice(0, count - fixed)).mean(0, /*keepdim=*/true).exp_();

  // Another rank's LAPACK may give other signs, and its rows would then belong to another basis.
  Tensor all = at::cat({kept.flatten(), kept.mm(matrix).mm(kept.t()).flatten(), dropped});
  if (space.collectives().is_distributed()) {
    all = all.to(space.wide_options());
    space.collectives().broadcast(all);
    all = all.to(at::kCPU, at::kDouble);
  }
  const auto parts = all.split_with_sizes({count * order, count * count, 1});
  return {.kept = parts[0].view({count, order}),
          .inverse = to_triangle(parts[1].view({count, count})),
          .outside = parts[2].item<double>()};
}

}  // namespace torchqn::detail
