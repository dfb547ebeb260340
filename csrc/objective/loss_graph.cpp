#include "objective/loss_graph.h"

#include <ATen/ops/empty_like.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/promote_types.h>
#include <ATen/ops/view_as_real.h>
#include <ATen/record_function.h>

#include "distributed/refusal.h"
#include "graph/backward.h"
#include "graph/hooks.h"
#include "objective/gradient_changes.h"

namespace torchqn::detail {
namespace {

constexpr const char* kNeedsGraph =
    "a Gauss-Newton method needs the loss's graph, but the closure has freed it or has set the "
    "gradients itself. Return the loss without calling backward(), or return the residuals. For a "
    "gradient that you compute yourself, use SSBroyden or LBFGS";

constexpr const char* kCompiledModel =
    "a Gauss-Newton method runs several backward passes through one graph, but this model was "
    "compiled to allow only one. Call the model without torch.compile in the closure, which is "
    "also "
    "far faster here. Or set torch._functorch.config.donated_buffer = False before compiling it";

constexpr const char* kOtherGradient =
    "a Gauss-Newton method follows the gradient of the loss, but backward() leaves another one in "
    ".grad. A hook or the closure changes it, or a custom autograd function hides parameters from "
    "the graph. Write that change as a term of the loss, or use SSBroyden or LBFGS";

/// One for each leaf. They go into `.grad`, so each has memory of its own.
std::vector<Tensor> gradients_keeping_graph(const Layout& layout, const Tensor& loss) {
  const std::vector<Tensor> leaves = layout.leaves();
  std::vector<Tensor> gradients =
      gradients_at(edges_of(leaves), {edge_of(loss)}, at::ones_like(loss));
  for (size_t i = 0; i < leaves.size(); ++i) {
    if (gradients[i].defined() && gradients[i].layout() == at::kStrided) {
      gradients[i] = at::empty_like(leaves[i]).copy_(gradients[i]);
    }
  }
  return gradients;
}

/// What backward() leaves in `.grad`, if that may not be the loss's gradient. Otherwise empty.
std::vector<Tensor> gradients_as_torch_sees_them(const Closure& closure, const LossGraph& graph,
                                                 bool may_hide_parameters) {
  const bool has_hooks = !graph.hooked_nodes.empty();
  // DDP would average the gradients of a real backward(), which other ranks may not make.
  if (has_gradient_reducer(closure.layout())) {
    return has_hooks ? gradients_keeping_graph(closure.layout(), graph.loss)
                     : std::vector<Tensor>();
  }
  std::vector<Tensor> stored = closure.stored_gradients();
  // Gradients with a graph are left over from a derivative that the loss is built from.
  if (any_defined(stored) && std::ranges::none_of(stored, [](const Tensor& own) {
        return own.defined() && own.requires_grad();
      })) {
    return stored;
  }
  if (!has_hooks && !may_hide_parameters) {
    return {};
  }
  closure.clear_gradients();
  closure.backward(graph.loss, /*keep_graph=*/true);
  return closure.stored_gradients();
}

/// Zeroes the entries that torch would have seen as zero, and refuses what cannot be followed.
void follow_changes(const Layout& layout, TensorList of_torch, LossGraph& graph,
                    Closure::Result& result) {
  GradientChanges changes =
      compare_gradients(layout, graph.loss, result.gradients, layout.merge_aliases(of_torch));
  if (changes.is_contradicted) {
    refuse(kOtherGradient);
  }
  result.has_ignored_changes |= changes.is_rescaled;
  for (size_t i = 0; i < changes.held.size(); ++i) {
    if (Tensor& own = result.gradients[i]; changes.held[i].defined()) {
      own = own.to_dense().clone();
      real_view(own).masked_fill_(changes.held[i].view(layout.parameters()[i].shape), 0);
    }
  }
  graph.held = std::move(changes.held);
}

void add_gradients(const Closure& closure, LossGraph& graph, Closure::Result& result) try {
  const Layout& layout = closure.layout();
  const Graph nodes({edge_of(graph.loss)});
  const bool has_custom_nodes = nodes.has_custom_nodes();
  if (has_custom_nodes && nodes.has_reentrant_checkpoint()) {
    refuse(
        "a Gauss-Newton method cannot see the layers inside a reentrant checkpoint. Pass "
        "use_reentrant=False to checkpoint()");
  }
  graph.hooked_nodes = hooked_nodes(nodes);
  result.has_ignored_changes =
      has_gradient_reducer(layout) &&
      (any_defined(closure.stored_gradients()) || has_accumulation_hooks(layout));
  const std::vector<Tensor> of_torch =
      gradients_as_torch_sees_them(closure, graph, has_custom_nodes && graph.is_first);
  closure.clear_gradients();
  const HookPause pause(graph.hooked_nodes);
  const std::vector<Tensor> of_graph = gradients_keeping_graph(layout, graph.loss);
  result.gradients = layout.merge_aliases(of_graph);
  closure.store_gradients(of_torch.empty() ? of_graph : of_torch);
  if (!of_torch.empty()) {
    follow_changes(layout, of_torch, graph, result);
  }
} catch (const std::exception& error) {
  if (is_about_a_freed_graph(error)) {
    refuse(kNeedsGraph);
  }
  if (is_about_donated_buffers(error)) {
    refuse(kCompiledModel);
  }
  throw;
}

}  // namespace

Closure::Result evaluate_loss_graph(const Closure& closure, bool is_first, bool needs_graph) {
  RECORD_USER_SCOPE("torchqn::closure");
  const at::AutoGradMode grad_mode(needs_graph);
  closure.clear_gradients();
  Tensor loss = closure.call(needs_graph);
  std::vector<Tensor> residuals = closure.take_residuals();
  if (loss.defined() && (loss.numel() != 1 || loss.is_complex())) {
    residuals.push_back(std::exchange(loss, Tensor()));
  }
  for (Tensor& residual : residuals) {
    residual = residual.is_complex() ? at::view_as_real(residual.resolve_conj()) : residual;
    TORCH_CHECK_VALUE(residual.is_floating_point(),
                      "the closure must return residuals of a floating dtype, got ",
                      residual.scalar_type());
    const Tensor squares =
        residual.square().sum(at::promote_types(residual.scalar_type(), at::kFloat));
    loss = loss.defined() ? loss.add(squares) : squares;
  }
  Closure::Result result;
  result.loss = loss;
  result.loss_graph =
      std::make_shared<LossGraph>(LossGraph{.loss = loss,
                                            .residuals = std::move(residuals),
                                            .may_be_a_residual = loss.defined() && loss.dim() > 0,
                                            .is_first = is_first,
                                            .is_without_graph = !needs_graph});
  result.is_outdated =
      is_first && closure.layout().compare(closure.layout().listed()) != Layout::Change::None;
  return result;
}

Closure::Result with_gradients(const Closure& closure, LossGraph graph) {
  Closure::Result result;
  result.loss = graph.loss;
  if (graph.loss.defined() && !closure.layout().parameters().empty()) {
    result.left_graph = graph.loss.requires_grad();
    result.is_detached = !result.left_graph;
    TORCH_CHECK_VALUE(result.left_graph || !any_defined(closure.stored_gradients()), kNeedsGraph);
  }
  if (result.left_graph) {
    add_gradients(closure, graph, result);
  }
  result.loss_graph = std::make_shared<LossGraph>(std::move(graph));
  return result;
}

}  // namespace torchqn::detail
