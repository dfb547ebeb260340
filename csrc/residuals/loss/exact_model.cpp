#include "residuals/loss/exact_model.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/full_like.h>

#include "ops/factorizations.h"
#include "residuals/jacobian/columns/general_passes.h"
#include "residuals/loss/squares.h"

namespace torchqn::detail {

ExactModel ExactModel::of(const Tensor& losses, const Leaves& leaves, double factor,
                          bool joins_passes) try {
  Tensor gradients;
  {
    const at::AutoGradMode enable_grad(true);
    gradients =
        leaves.gradient({edge_of(losses)}, at::full_like(losses, factor), /*create_graph=*/true)
            .view({losses.numel(), -1});
  }
  if (!gradients.requires_grad()) {
    return {.gradients = gradients, .hessians = at::zeros_like(gradients).diag_embed()};
  }
  TORCH_CHECK(!Graph({edge_of(gradients)}).lacks_derivative(),
              "the double backward of an operation is not implemented");
  const GeneralPasses passes = {
      .leaves = leaves, .parameters = leaves.all(), .batch_for = [=](double values) {
        return joins_passes ? passes_in_cache(values) : 1;
      }};
  const Tensor hessians = passes.reverse_mode(gradients).movedim(1, 0);
  return {.gradients = gradients.detach(), .hessians = (hessians + hessians.mT()) / 2};
} catch (const std::exception& error) {
  refuse_missing_derivative(error, "the whole loss");
  throw;
}

Tensor roots_of_magnitudes(const Tensor& matrices) {
  // Eigenvalues depend on the units, unless the diagonal is scaled to 1 first.
  const Tensor finite = matrices.nan_to_num(0, 0, 0);
  const Tensor diagonal = finite.diagonal(0, 1, 2).abs();
  const Tensor lengths = diagonal.where(diagonal > 0, 1).sqrt().unsqueeze(1);
  const auto [values, vectors] =
      ops::eigh_of_batch((finite / lengths / lengths.mT()).nan_to_num_());
  // Rounding would pass for a direction that the data determine.
  const Tensor sizes = values.abs().where(values.abs() > 1e-13, 0);
  return sizes.sqrt().unsqueeze(2) * vectors.mT() * lengths;
}

}  // namespace torchqn::detail
