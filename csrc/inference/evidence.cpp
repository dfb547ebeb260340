#include "inference/evidence.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/stack.h>

#include "ops/factorizations.h"
#include "residuals/jacobian/columns/problem_graph.h"
#include "residuals/loss/exact_model.h"

namespace torchqn::detail {
namespace {

/// Matrices S with S'S = H^-1 for the free values, and zeros for the others. NaN where there is
/// none.
Tensor roots_of_inverses(const Tensor& hessians, const Tensor& is_held, double epsilon) {
  const int64_t size = hessians.size(1);
  // A diagonal of ones takes the units out of the test.
  const Tensor scales = hessians.diagonal(0, 1, 2).rsqrt().masked_fill_(is_held, 0).unsqueeze(1);
  const Tensor scaled = (hessians * scales * scales.mT())
                            .masked_fill_(is_held.unsqueeze(1) | is_held.unsqueeze(2), 0);
  scaled.diagonal(0, 1, 2).masked_fill_(is_held, 1);
  const auto [factors, has_failed] = ops::cholesky(scaled);
  const Tensor roots = at::linalg_solve_triangular(
      factors, at::eye(size, factors.options()).unsqueeze(0), /*upper=*/false);
  // H is only as precise as its entries, so the rank is lost at the square root of what J could
  // bear.
  const Tensor is_definite =
      ~has_failed & (roots.square().sum(1) * error_of_column(epsilon, size) < 1).all(1);
  return (roots * scales).where(is_definite.view({-1, 1, 1}), NAN);
}

/// The eigenvalues for the free values. Those of the others are replaced by their mean.
Tensor eigenvalues_of(const Tensor& matrices, const Tensor& is_held) {
  const Tensor means = matrices.diagonal(0, 1, 2).sum(1, true) / (~is_held).sum(1, true);
  return std::get<0>(
      ops::eigh_of_batch((matrices + (is_held * means).diag_embed()).nan_to_num_(0, 0, 0)));
}

void add_scatter(HessianEvidence& evidence, const HessianEvidence::Source& source,
                 const Tensor& roots) {
  const std::optional<Scores> scores = Scores::of(source.losses, source.leaves, source.factor);
  const auto wide = source.leaves.layout().space().wide_options();
  // In these coordinates H is the identity. A rank that has no terms adds none.
  const Tensor whitened =
      scores ? scores->gradients.masked_fill(source.is_held.unsqueeze(1).to(wide.device()), 0)
                   .bmm(roots.mT().to(wide))
             : at::zeros({roots.size(0), 0, roots.size(1)}, wide);
  const Tensor observations = source.summed(whitened.any(2).sum(1).to(wide));
  if (!observations.any().item<bool>() && !scores) {
    return;
  }
  const Tensor products = source.summed(whitened.mT().bmm(whitened));
  const Tensor sums = source.summed(whitened.sum(1, true));
  // At the minimum the scores have a mean only if some term is no observation's. It may belong to
  // all of them, as N log(sigma) does, or to none, as the integral of a rate does. So the least
  // eigenvalue is taken without that mean, and the largest with it.
  const Tensor centred = products - (sums.mT() * sums / observations.clamp_min(1).view({-1, 1, 1}));
  const Tensor of_centred = eigenvalues_of(centred, source.is_held);
  const Tensor least = of_centred.amin(1);
  const Tensor eigenvalues = eigenvalues_of(products, source.is_held);
  const Tensor traces = products.diagonal(0, 1, 2).sum(1);
  const Tensor carriers = traces.square() / source.summed(whitened.square().sum(2).square().sum(1));
  evidence.observations = observations;
  // A large mean may also show that a part of each term has been summed apart, as in c @ X @ p. The
  // sandwich would then be wrong, and that is ruled out only if B is much like a multiple of H.
  const Tensor is_whole =
      (sums.square().sum({1, 2}) < 25 * traces) | (of_centred.amax(1) < 3 * least);
  evidence.sandwiches = roots.mT().bmm(centred).bmm(roots).where(
      (is_whole & (least > 1e-6 * eigenvalues.amin(1))).view({-1, 1, 1}), NAN);
  evidence.mean_count = scores ? scores->mean_count : 1;
  evidence.scatter = at::stack({least, eigenvalues.mean(1), eigenvalues.amax(1), carriers}, 1);
  evidence.factors = scores ? scores->factors : std::vector<Tensor>();
}

}  // namespace

HessianEvidence HessianEvidence::of(const Source& source, bool needs_scores) {
  const at::NoGradGuard no_graph;
  const ExactModel model =
      ExactModel::of(source.losses, source.leaves, source.factor, /*joins_passes=*/true);
  Tensor hessians = source.summed(model.hessians);
  hessians =
      source.decays.defined() ? hessians + wide_on_host(source.decays).diag_embed() : hessians;
  const double epsilon =
      ProblemGraph(edge_of(source.losses), source.leaves, source.losses.numel()).epsilon();
  const Tensor roots = roots_of_inverses(hessians, source.is_held, epsilon);
  const Tensor inverses = roots.mT().bmm(roots);
  Tensor gradients = source.summed(model.gradients);
  gradients = source.decays.defined()
                  ? gradients + wide_on_host(source.decays * source.leaves.values())
                  : gradients;
  gradients = gradients.masked_fill(source.is_held, 0);
  HessianEvidence evidence = {
      .inverses = inverses,
      .steps = -inverses.bmm(gradients.unsqueeze(2)).squeeze(2),
      .losses = source.summed(source.losses.detach().flatten().to(model.hessians.options()) *
                              source.factor),
      .free_values = (~source.is_held).sum(1, false, at::kDouble)};
  if (needs_scores && hessians.size(1) > 0) {
    add_scatter(evidence, source, roots);
  }
  return evidence;
}

}  // namespace torchqn::detail
