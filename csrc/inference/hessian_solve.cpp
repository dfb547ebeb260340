#include "inference/hessian_solve.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cholesky_solve.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/zeros_like.h>

#include "graph/backward.h"
#include "ops/factorizations.h"
#include "residuals/jacobian/columns/general_passes.h"
#include "residuals/loss/exact_model.h"

namespace torchqn::detail {
namespace {

Tensor row_dots(const Tensor& first, const Tensor& second) { return (first * second).sum(1, true); }

}  // namespace

ProblemHessians::ProblemHessians(Tensor gradients, Tensor x, Tensor is_held)
    : gradients_(std::move(gradients)),
      x_(std::move(x)),
      is_held_(std::move(is_held)),
      epsilon_(epsilon_of(x_.scalar_type())) {}

Tensor ProblemHessians::times(const Tensor& vectors) const {
  const Tensor products =
      gradients_at({edge_of(x_)}, {edge_of(gradients_)}, vectors.to(gradients_.options()))[0];
  return products.defined() ? products.to_dense().reshape(vectors.sizes()).to(vectors.options())
                            : at::zeros_like(vectors);
}

ProblemHessians::Solution ProblemHessians::solve(const Tensor& targets) {
  const Tensor free = targets.masked_fill(is_held_, 0);
  const Tensor is_wanted = free.ne(0).any(1, true);
  const int64_t values = targets.size(1);
  Solution solution;
  if (values > kMostValuesOfNewton) {
    solution = by_conjugate_gradients(free);
  }
  // A factorisation does not mind a condition number that the iteration cannot cope with.
  if (values <= kMostValuesOfNewton ||
      (values <= kMostValuesOfHessian &&
       (solution.has_failed & is_wanted.squeeze(1)).any().item<bool>())) {
    solution = by_factors(free);
  }
  // An overflow in the outer gradient must arrive, as a loss scaler expects.
  const Tensor is_finite = free.isfinite().all(1, true);
  return {.vectors = solution.vectors.where(is_wanted, 0).where(is_finite, NAN),
          .has_failed = solution.has_failed & (is_wanted & is_finite).squeeze(1)};
}

Tensor ProblemHessians::distance_for(const Tensor& scales) const {
  const Tensor slopes = (gradients_.detach().masked_fill(is_held_, 0) * scales).norm(2, {1}, true);
  return (slopes / (x_.detach().reshape(scales.sizes()) / scales).norm(2, {1}, true))
      .nan_to_num_(0);
}

ProblemHessians::Solution ProblemHessians::by_factors(const Tensor& targets) {
  if (!matrices_.defined()) {
    const OwnLeaves leaves(x_);
    const GeneralPasses passes = {
        .leaves = leaves.get(), .parameters = leaves.get().all(), .batch_for = passes_in_cache};
    const Tensor hessians = passes.reverse_mode(gradients_).movedim(1, 0).to(targets.options());
    const Tensor diagonal = hessians.diagonal(0, 1, 2).abs();
    // A value is not determined if moving it by its own size, or by 1, changes the loss by little
    // more than the run has left to gain. So it is with the rate of a curve whose height is on its
    // way to zero.
    const Tensor left =
        (gradients_.detach().square() / diagonal).nan_to_num_(0, 0).masked_fill_(is_held_, 0);
    const Tensor sizes = x_.detach().reshape(diagonal.sizes()).abs().clamp_min(1);
    const Tensor is_flat = (diagonal * sizes.square() < 10 * left.sum(1, true)) &
                           (diagonal < epsilon_ * diagonal.amax(1, true));
    const Tensor is_out = is_held_ | is_flat;
    scales_ = diagonal.where((diagonal > 0) & ~is_out, 1).rsqrt_();
    matrices_ = (hessians * scales_.unsqueeze(1) * scales_.unsqueeze(2))
                    .masked_fill_(is_out.unsqueeze(1) | is_out.unsqueeze(2), 0);
    matrices_.diagonal(0, 1, 2).masked_fill_(is_held_, 1);
  }
  const Tensor least =
      (10 * distance_for(scales_))
          .clamp_max_(1e-3)
          .clamp_min_(4 * epsilon_ * std::sqrt(static_cast<double>(targets.size(1))));
  const Tensor scaled = (targets * scales_).unsqueeze(2);
  const auto [factors, is_indefinite] = ops::cholesky(matrices_);
  Solution solution = {.vectors = at::cholesky_solve(scaled, factors).squeeze(2),
                       .has_failed = at::zeros_like(is_indefinite)};
  const Tensor rows =
      (is_indefinite | (factors.diagonal(0, 1, 2).square() < least).any(1)).nonzero().flatten();
  if (rows.numel() > 0) {
    const auto own = [&](const Tensor& all) { return all.index_select(0, rows); };
    const auto [values, vectors] = ops::eigh_of_batch(own(matrices_).nan_to_num(0, 0, 0));
    const Tensor parts = vectors.mT().bmm(own(scaled)).squeeze(2);
    const Tensor is_null = values < own(least);
    solution.vectors.index_copy_(
        0, rows, vectors.bmm((parts / values).masked_fill_(is_null, 0).unsqueeze(2)).squeeze(2));
    solution.has_failed.index_copy_(
        0, rows,
        (row_dots(parts, parts * is_null) > own(least) * row_dots(parts, parts)).squeeze(1) |
            ~own(matrices_).isfinite().flatten(1).all(1));
  }
  solution.vectors *= scales_;
  return solution;
}

ProblemHessians::Solution ProblemHessians::by_conjugate_gradients(const Tensor& targets) const {
  // Three quarters of the digits, which rounding still allows at a moderate condition number.
  const Tensor enough = std::pow(epsilon_, 1.5) * row_dots(targets, targets);
  const int64_t most = std::min<int64_t>(10 * targets.size(1), 20000);
  Tensor solution = at::zeros_like(targets);
  Tensor residuals = targets.clone();
  Tensor directions = targets.clone();
  Tensor squares = row_dots(residuals, residuals);
  Tensor is_running = squares > enough;
  Tensor largest = at::zeros_like(squares);
  const Tensor distance = distance_for(at::ones_like(targets));
  for (int64_t iteration = 0; iteration < most && is_running.any().item<bool>(); ++iteration) {
    // At unit length, no product underflows in a narrow dtype.
    const Tensor lengths = directions.norm(2, {1}, true);
    const Tensor units = (directions / lengths).where(is_running, 0);
    const Tensor products = times(units).masked_fill(is_held_, 0);
    const Tensor curvatures = row_dots(units, products);
    largest = largest.maximum(curvatures);
    is_running &= curvatures > (10 * distance).clamp(epsilon_ * largest, 1e-3 * largest);
    const Tensor steps = squares / curvatures / lengths;
    solution += (steps * units).where(is_running, 0);
    residuals -= (steps * products).where(is_running, 0);
    const Tensor before = std::exchange(squares, row_dots(residuals, residuals));
    directions = residuals.addcmul(squares / before, directions);
    is_running &= squares > enough;
  }
  return {.vectors = solution, .has_failed = ~(squares <= enough).squeeze(1)};
}

}  // namespace torchqn::detail
