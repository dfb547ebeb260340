#include "objective/gradient_changes.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/stack.h>

namespace torchqn::detail {

GradientChanges compare_gradients(const Layout& layout, const Tensor& loss, TensorList of_graph,
                                  TensorList of_torch) {
  const at::NoGradGuard no_grad;
  const at::TensorOptions wide = layout.space().wide_options();
  GradientChanges changes;
  std::vector<Tensor> findings;
  for (size_t i = 0; i < of_graph.size(); ++i) {
    const Parameter& parameter = layout.parameters()[i];
    const auto flat = [&](const Tensor& own) {
      return own.defined() ? real_view(own.to_dense()).reshape({-1}).to(wide)
                           : parameter.tensor.new_zeros({parameter.size}, wide);
    };
    const auto largest = [&](const Tensor& own) {
      return parameter.size == 0 ? own.sum() : own.abs().max();
    };
    const Tensor ours = flat(of_graph[i]);
    const Tensor torchs = flat(of_torch[i]);
    // Near a minimum the gradient is all rounding, and the loss shows the size of its terms.
    const Tensor size =
        largest(ours) + (loss.sum().to(wide).abs() / largest(flat(parameter.tensor)).clamp_min(1));
    const double epsilon =
        std::max(epsilon_of(parameter.tensor.scalar_type()), epsilon_of(loss.scalar_type()));
    const Tensor is_held = (torchs == 0) & (ours.abs() > 0);
    const Tensor differs = ((torchs - ours).abs() > std::sqrt(epsilon) * size) & ~is_held;
    changes.held.push_back(is_held);
    findings.push_back(at::stack(
        {is_held.any(), differs.any(), (differs & (torchs.sign() != ours.sign())).any()}));
  }
  const std::vector<double> found = host_values(at::stack(findings));
  for (size_t i = 0; i < of_graph.size(); ++i) {
    changes.held[i] = found[3 * i] != 0 ? changes.held[i] : Tensor();
    changes.is_rescaled |= found[(3 * i) + 1] != 0;
    changes.is_contradicted |= found[(3 * i) + 2] != 0;
  }
  return changes;
}

}  // namespace torchqn::detail
