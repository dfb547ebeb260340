#include "objective/closure.h"

#include <ATen/autocast_mode.h>
#include <ATen/ops/zeros_like.h>
#include <ATen/record_function.h>
#include <c10/util/ScopeExit.h>
#include <torch/csrc/autograd/autograd.h>

#include <algorithm>

#include "graph/backward.h"
#include "graph/hooks.h"
#include "graph/leaves.h"

namespace torchqn::detail {
namespace {

constexpr const char* kStaleLoss =
    "the closure must compute the loss again each time that it is called, since the optimizer "
    "evaluates it at several points. It returned a loss whose graph, or a part of it, was already "
    "freed by backward(), which cannot run through it a second time. Move the whole forward pass "
    "into the closure";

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

/// A gradient with no graph of its own is constant, unless a custom function has cut that graph.
bool may_lack_curvature(const Tensor& loss, TensorList gradients) {
  return std::ranges::any_of(
             gradients, [](const Tensor& own) { return own.defined() && !own.requires_grad(); }) &&
         Graph({edge_of(loss)}).has_custom_nodes();
}

void backward_of_step(const Closure& closure, const Tensor& loss, double loss_scale,
                      bool may_be_done) try {
  closure.backward(loss_scale == 1 ? loss : loss * loss_scale);
} catch (const c10::Error& error) {
  if (!is_about_a_freed_graph(error)) {
    throw;
  }
  // If so, the closure has used up the graph, and the zeros that it left are the gradient.
  TORCH_CHECK(may_be_done, kStaleLoss);
}

}  // namespace

void refuse_autograd_products(const std::string& reason) {
  C10_THROW_ERROR(Error,
                  "the model has an operation with no second derivative, so autograd cannot give "
                  "Hessian products. Pass hvp='finite_difference'. " +
                      reason);
}

bool any_defined(TensorList tensors) {
  return std::ranges::any_of(tensors, [](const Tensor& tensor) { return tensor.defined(); });
}

std::vector<Tensor> Closure::stored_gradients() const {
  if (hooks_.expose_gradients) {
    hooks_.expose_gradients();
  }
  std::vector<Tensor> gradients = layout_.leaves();
  for (Tensor& tensor : gradients) {
    tensor = Tensor(tensor.grad());
  }
  return gradients;
}

void Closure::store_gradients(TensorList gradients) const {
  const std::vector<Tensor> tensors = layout_.leaves();
  for (size_t i = 0; i < gradients.size(); ++i) {
    tensors[i].mutable_grad() = gradients[i];
  }
}

void Closure::clear_gradients() const {
  if (hooks_.clear_gradients) {
    hooks_.clear_gradients();
  }
  for (const Tensor& leaf : layout_.leaves()) {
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

Tensor Closure::call(bool needs_graph) const {
  Tensor loss;
  as_caller([&] {
    const at::AutoGradMode grad_mode(needs_graph);
    loss = function_();
  });
  return loss;
}

// A pass to the parameters alone leaves the rest of the graph whole, such as that of a tensor which
// was computed before the step. But DDP would wait for the other gradients, a reentrant checkpoint
// would refuse, and a custom function may hide parameters from the graph. Those get a whole pass.
void Closure::backward(const Tensor& loss, bool keep_graph) const {
  std::vector<Tensor> ours;
  std::vector<std::pair<Tensor, Tensor>> others;
  bool needs_whole_pass = layout_.space().collectives().is_distributed();
  // The real parameters behind proxies are no leaves of the layout.
  if (!has_proxy_parameters()) {
    const Leaves leaves(layout_);
    walk_graph({edge_of(loss)}, [&](const Edge& edge) {
      if (const Tensor leaf = edge.function->num_outputs() == 0 ? leaf_at(edge) : Tensor();
          leaf.defined()) {
        needs_whole_pass |= !edge.function->post_hooks().empty();
        if (leaves.parameter_at(edge)) {
          ours.push_back(leaf);
        } else {
          others.emplace_back(leaf, std::exchange(leaf.mutable_grad(), Tensor()));
        }
      }
      return true;
    });
  }
  needs_whole_pass |= others.empty() || ours.empty();
  if (!needs_whole_pass) {
    const Graph graph({edge_of(loss)});
    needs_whole_pass = graph.has_custom_nodes() &&
                       (ours.size() < layout_.leaves().size() || graph.has_reentrant_checkpoint());
  }
  const auto put_back = c10::make_scope_exit([&] {
    for (auto& [leaf, gradient] : others) {
      leaf.mutable_grad() = std::move(gradient);
    }
  });
  loss.backward({}, keep_graph, /*create_graph=*/false,
                needs_whole_pass ? std::nullopt : std::optional<TensorList>(ours));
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
    result.has_graph = result.left_graph && keep_graph && !use.is_unclear &&
                       !has_gradient_reducer(layout_) && !has_accumulation_hooks(layout_);
    if (result.has_graph) {
      gradients = gradients_with_graph(result.loss, layout_.leaves());
      result.is_opaque = may_lack_curvature(result.loss, gradients);
    } else if (result.left_graph) {
      backward_of_step(*this, result.loss, loss_scale, use.is_unclear);
      gradients = stored_gradients();
    }
    if (use.is_unclear) {
      slots_.keep_buffers_if_zero();
    }
  }
  result.gradients = layout_.merge_aliases(gradients);
  return result;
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
    backward(result.loss);
    gradients = stored_gradients();
    clear_gradients();
  }
  result.gradients = layout_.merge_aliases(gradients);
  return result;
}

bool Closure::has_stored_gradients(bool all) const try {
  const std::vector<Tensor> gradients = stored_gradients();
  return all ? std::ranges::all_of(gradients, &Tensor::defined) : any_defined(gradients);
} catch (const std::exception&) {
  return false;
}

bool Closure::try_backward_of_zeros() const try {
  std::vector<Tensor> tensors = layout_.leaves();
  std::erase_if(tensors, [](const Tensor& leaf) { return !leaf.requires_grad(); });
  std::vector<Tensor> zeros(tensors.size());
  std::ranges::transform(tensors, zeros.begin(),
                         [](const Tensor& leaf) { return at::zeros_like(leaf); });
  torch::autograd::backward(tensors, zeros);
  return true;
} catch (const std::exception&) {
  return false;
}

}  // namespace torchqn::detail
