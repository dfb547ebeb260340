#include "objective/closure.h"

#include <ATen/LegacyVmapMode.h>
#include <ATen/autocast_mode.h>
#include <ATen/ops/_add_batch_dim.h>
#include <ATen/ops/_remove_batch_dim.h>
#include <ATen/ops/empty_like.h>
#include <ATen/ops/promote_types.h>
#include <ATen/ops/view_as_complex.h>
#include <ATen/ops/view_as_real.h>
#include <ATen/ops/zeros_like.h>
#include <ATen/record_function.h>
#include <c10/util/ScopeExit.h>
#include <torch/csrc/autograd/autograd.h>

#include <algorithm>

#include "distributed/refusal.h"
#include "objective/autograd_graph.h"
#include "objective/gradient_changes.h"

namespace torchqn::detail {
namespace {

/// A direction in the dtype of the gradient that it multiplies.
Tensor like_gradient(const Tensor& direction, const Tensor& gradient) {
  const Tensor real = direction.to(c10::toRealValueType(gradient.scalar_type()));
  return gradient.is_complex() ? at::view_as_complex(real.clone(at::MemoryFormat::Contiguous))
                               : real;
}

constexpr const char* kStaleLoss =
    "the closure must compute the loss again each time that it is called, since the optimizer "
    "evaluates it at several points. It returned a loss whose graph, or a part of it, was already "
    "freed by backward(), which cannot run through it a second time. Move the whole forward pass "
    "into the closure";

bool is_about_a_freed_graph(const std::exception& error) {
  return std::string_view(error.what()).find("a second time") != std::string::npos;
}

// A compiled model may already refuse here.
std::vector<Tensor> gradients_with_graph(const Tensor& loss,
                                         const std::vector<Tensor>& inputs) try {
  return torch::autograd::grad({loss}, inputs, {}, /*retain_graph=*/true, /*create_graph=*/true,
                               /*allow_unused=*/true);
} catch (const std::exception& error) {
  TORCH_CHECK(!is_about_a_freed_graph(error), kStaleLoss);
  if (const std::string reason = missing_derivative_in(error); !reason.empty()) {
    refuse_autograd_products(reason);
  }
  throw;
}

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

void backward(const Tensor& loss, double loss_scale, bool may_be_done) try {
  (loss_scale == 1 ? loss : loss * loss_scale).backward();
} catch (const c10::Error& error) {
  if (!is_about_a_freed_graph(error)) {
    throw;
  }
  // If so, the closure has used up the graph, and the zeros that it left are the gradient.
  TORCH_CHECK(may_be_done, kStaleLoss);
}

}  // namespace

bool any_defined(TensorList tensors) {
  return std::ranges::any_of(tensors, [](const Tensor& tensor) { return tensor.defined(); });
}

std::vector<Tensor> Closure::leaves() const {
  std::vector<Tensor> tensors;
  tensors.reserve(layout_.parameters().size());
  for (const Parameter& parameter : layout_.parameters()) {
    tensors.push_back(parameter.tensor);
    tensors.insert(tensors.end(), parameter.aliases.begin(), parameter.aliases.end());
  }
  return tensors;
}

std::vector<Tensor> Closure::merge_aliases(TensorList of_leaves) const {
  std::vector<Tensor> merged;
  merged.reserve(layout_.parameters().size());
  const Tensor* next = of_leaves.begin();
  for (const Parameter& parameter : layout_.parameters()) {
    Tensor sum = *next++;
    for (size_t alias = 0; alias < parameter.aliases.size(); ++alias, ++next) {
      if (next->defined()) {
        sum = sum.defined() ? sum.to_dense() + *next : *next;
      }
    }
    merged.push_back(std::move(sum));
  }
  return merged;
}

std::vector<Tensor> Closure::stored_gradients() const {
  if (hooks_.expose_gradients) {
    hooks_.expose_gradients();
  }
  std::vector<Tensor> gradients = leaves();
  for (Tensor& tensor : gradients) {
    tensor = Tensor(tensor.grad());
  }
  return gradients;
}

void Closure::store_gradients(TensorList gradients) const {
  const std::vector<Tensor> tensors = leaves();
  for (size_t i = 0; i < gradients.size(); ++i) {
    tensors[i].mutable_grad() = gradients[i];
  }
}

void Closure::clear_gradients() const {
  if (hooks_.clear_gradients) {
    hooks_.clear_gradients();
  }
  for (const Tensor& leaf : leaves()) {
    slots_.clear(leaf);
  }
}

void Closure::as_caller(const std::function<void()>& body) const {
  const c10::impl::ForceDispatchKeyGuard autocast(caller_.keys);
  const at::AutoGradMode grad_mode(caller_.grad_mode);
  // Autocast keeps its casts of the weights until its region ends, and that may be outside step().
  const auto forget_casts = c10::make_scope_exit([] { at::autocast::clear_cache(); });
  at::autocast::clear_cache();
  body();
}

Tensor Closure::call() const {
  Tensor loss;
  as_caller([&] {
    const at::AutoGradMode enable_grad(true);
    loss = function_();
  });
  return loss;
}

Tensor Closure::call_for_loss() const {
  Tensor loss = call();
  TORCH_CHECK_VALUE(!loss.defined() || (loss.numel() == 1 && !loss.is_complex()),
                    "the closure must return a real loss with one element, got a ",
                    loss.scalar_type(), " tensor of shape ", loss.sizes());
  return loss;
}

bool Closure::has_outdated_layout(bool may_drop) const {
  slots_.find_hand_set(layout_, may_drop);
  return layout_.compare(layout_.listed()) != Layout::Change::None;
}

Closure::Result Closure::evaluate(double loss_scale, bool keep_graph, bool is_first) const {
  RECORD_USER_SCOPE("torchqn::closure");
  const at::AutoGradMode enable_grad(true);
  // A proxy's gradient says nothing of how the closure treats the user's own tensors.
  const bool learns = is_first && !has_proxy_parameters();
  if (learns) {
    slots_.open(layout_);
  } else {
    clear_gradients();
  }
  Result result;
  result.loss = call_for_loss();
  const GradientSlots::Use use = learns ? slots_.settle(result.loss) : GradientSlots::Use();
  if (learns && (has_outdated_layout(/*may_drop=*/result.loss.defined()) || use.must_repeat)) {
    result.is_outdated = true;
    return result;
  }
  std::vector<Tensor> gradients = stored_gradients();
  if (any_defined(gradients) && !use.is_unclear) {
    TORCH_CHECK_VALUE(result.loss.defined(), "the closure must return the loss, got None");
  } else if (result.loss.defined() && !gradients.empty()) {
    result.left_graph = result.loss.requires_grad();
    result.is_detached = !result.left_graph;
    result.has_graph =
        result.left_graph && keep_graph && !use.is_unclear && !has_backward_hooks(layout_);
    if (result.has_graph) {
      gradients = gradients_with_graph(result.loss, leaves());
      result.is_opaque = may_lack_curvature(result.loss, gradients);
    } else if (result.left_graph) {
      backward(result.loss, loss_scale, use.is_unclear);
      gradients = stored_gradients();
    }
    if (use.is_unclear) {
      slots_.keep_buffers_if_zero();
    }
  }
  result.gradients = merge_aliases(gradients);
  return result;
}

Closure::Result Closure::evaluate_squares(bool is_first) const {
  RECORD_USER_SCOPE("torchqn::closure");
  const at::AutoGradMode enable_grad(true);
  clear_gradients();
  Result result;
  result.loss = call();
  std::vector<Tensor> residuals =
      hooks_.take_residuals ? hooks_.take_residuals() : std::vector<Tensor>();
  if (result.loss.defined() && (result.loss.numel() != 1 || result.loss.is_complex())) {
    residuals.push_back(std::exchange(result.loss, Tensor()));
  }
  for (Tensor& residual : residuals) {
    residual = residual.is_complex() ? at::view_as_real(residual.resolve_conj()) : residual;
    TORCH_CHECK_VALUE(residual.is_floating_point(),
                      "the closure must return residuals of a floating dtype, got ",
                      residual.scalar_type());
    const Tensor squares =
        residual.square().sum(at::promote_types(residual.scalar_type(), at::kFloat));
    result.loss = result.loss.defined() ? result.loss.add(squares) : squares;
  }
  const bool may_be_a_residual = result.loss.defined() && result.loss.dim() > 0;
  result.loss_graph = {.loss = result.loss,
                       .residuals = std::move(residuals),
                       .may_be_a_residual = may_be_a_residual,
                       .is_first = is_first};
  result.is_outdated = is_first && layout_.compare(layout_.listed()) != Layout::Change::None;
  return result;
}

std::vector<Tensor> Closure::gradients_keeping_graph(const Tensor& loss) const {
  const std::vector<Tensor> tensors = leaves();
  std::vector<Tensor> gradients =
      torch::autograd::grad({loss}, tensors, {}, /*retain_graph=*/true,
                            /*create_graph=*/false, /*allow_unused=*/true);
  // They go into `.grad`, where each needs memory of its own.
  for (size_t i = 0; i < tensors.size(); ++i) {
    if (gradients[i].defined() && gradients[i].layout() == at::kStrided) {
      gradients[i] = at::empty_like(tensors[i]).copy_(gradients[i]);
    }
  }
  return gradients;
}

std::vector<Tensor> Closure::gradients_as_torch_sees_them(const LossGraph& graph,
                                                          bool has_custom_nodes) const {
  // DDP would average the gradients of a real backward(), which other ranks may not make.
  if (has_gradient_reducer(layout_)) {
    return graph.has_hooks ? gradients_keeping_graph(graph.loss) : std::vector<Tensor>();
  }
  std::vector<Tensor> stored = stored_gradients();
  // Gradients with a graph are left over from a derivative that the loss is built from.
  if (any_defined(stored) && std::ranges::none_of(stored, [](const Tensor& own) {
        return own.defined() && own.requires_grad();
      })) {
    return stored;
  }
  if (!graph.has_hooks && !(has_custom_nodes && graph.is_first)) {
    return {};
  }
  clear_gradients();
  graph.loss.backward({}, /*retain_graph=*/true);
  return stored_gradients();
}

Closure::Result Closure::with_gradients(const LossGraph& graph) const try {
  Result result;
  result.loss = graph.loss;
  result.loss_graph = graph;
  if (!graph.loss.defined() || layout_.parameters().empty()) {
    return result;
  }
  result.left_graph = graph.loss.requires_grad();
  result.is_detached = !result.left_graph;
  TORCH_CHECK_VALUE(result.left_graph || !any_defined(stored_gradients()), kNeedsGraph);
  if (!result.left_graph) {
    return result;
  }
  const Interventions found = interventions_in(graph.loss);
  if (found.has_reentrant_checkpoint) {
    refuse(
        "a Gauss-Newton method cannot see the layers inside a reentrant checkpoint. Pass "
        "use_reentrant=False to checkpoint()");
  }
  result.loss_graph.has_hooks = found.has_hooks;
  result.has_ignored_changes = has_gradient_reducer(layout_) &&
                               (any_defined(stored_gradients()) || has_accumulation_hooks(layout_));
  const std::vector<Tensor> of_torch =
      gradients_as_torch_sees_them(result.loss_graph, found.has_custom_nodes);
  clear_gradients();
  const HookPause pause(found.has_hooks ? graph.loss : Tensor());
  const std::vector<Tensor> of_graph = gradients_keeping_graph(graph.loss);
  result.gradients = merge_aliases(of_graph);
  store_gradients(of_torch.empty() ? of_graph : of_torch);
  if (of_torch.empty()) {
    return result;
  }
  GradientChanges changes =
      compare_gradients(layout_, graph.loss, result.gradients, merge_aliases(of_torch));
  if (changes.is_contradicted) {
    refuse(kOtherGradient);
  }
  result.has_ignored_changes |= changes.is_rescaled;
  for (size_t i = 0; i < changes.held.size(); ++i) {
    if (Tensor& own = result.gradients[i]; changes.held[i].defined()) {
      own = own.to_dense().clone();
      real_view(own).masked_fill_(changes.held[i].view(layout_.parameters()[i].shape), 0);
    }
  }
  result.loss_graph.held = std::move(changes.held);
  return result;
} catch (const std::exception& error) {
  if (is_about_a_freed_graph(error)) {
    refuse(kNeedsGraph);
  }
  if (std::string_view(error.what()).find("donated buffer") != std::string::npos) {
    refuse(kCompiledModel);
  }
  throw;
}

Closure::Result Closure::take_gradients() const {
  RECORD_USER_SCOPE("torchqn::closure");
  const at::AutoGradMode enable_grad(true);
  Result result;
  if (exists()) {
    result.loss = call_for_loss();
  }
  if (has_outdated_layout(/*may_drop=*/false)) {
    result.is_outdated = true;
    return result;
  }
  std::vector<Tensor> gradients = stored_gradients();
  if (!any_defined(gradients) && result.loss.defined() && result.loss.requires_grad()) {
    result.loss.backward();
    gradients = stored_gradients();
    clear_gradients();
  }
  result.gradients = merge_aliases(gradients);
  return result;
}

bool Closure::has_stored_gradients(bool all) const try {
  const std::vector<Tensor> gradients = stored_gradients();
  return all ? std::ranges::all_of(gradients, &Tensor::defined) : any_defined(gradients);
} catch (const std::exception&) {
  return false;
}

bool Closure::try_backward_of_zeros() const try {
  std::vector<Tensor> tensors = leaves();
  std::erase_if(tensors, [](const Tensor& leaf) { return !leaf.requires_grad(); });
  std::vector<Tensor> zeros(tensors.size());
  std::ranges::transform(tensors, zeros.begin(),
                         [](const Tensor& leaf) { return at::zeros_like(leaf); });
  torch::autograd::backward(tensors, zeros);
  return true;
} catch (const std::exception&) {
  return false;
}

std::vector<Tensor> Closure::differentiate(TensorList gradients, TensorList directions,
                                           int64_t batch) const {
  const int64_t level = batch > 0 ? at::impl::VmapMode::increment_nesting() : 0;
  const auto leave_vmap = c10::make_scope_exit([&] {
    if (batch > 0) {
      at::impl::VmapMode::decrement_nesting();
    }
  });
  std::vector<Tensor> outputs;
  std::vector<Tensor> weights;
  for (size_t i = 0; i < gradients.size(); ++i) {
    if (gradients[i].defined() && gradients[i].requires_grad()) {
      const at::AutoGradMode enable_grad(true);
      outputs.push_back(gradients[i].to_dense());
      const Tensor weight = like_gradient(directions[i], gradients[i]);
      weights.push_back(batch > 0 ? at::_add_batch_dim(weight, 0, level) : weight);
    }
  }
  std::vector<Tensor> products = leaves();
  if (outputs.empty()) {
    std::ranges::fill(products, Tensor());
  } else {
    products = torch::autograd::grad(outputs, products, weights, /*retain_graph=*/true,
                                     /*create_graph=*/false, /*allow_unused=*/true);
  }
  for (Tensor& product : products) {
    if (batch > 0 && product.defined()) {
      product = at::_remove_batch_dim(product, level, batch, 0);
    }
  }
  return merge_aliases(products);
}

}  // namespace torchqn::detail
