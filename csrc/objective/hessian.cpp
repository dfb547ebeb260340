#include "objective/hessian.h"

#include <ATen/Context.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/view_as_complex.h>
#include <ATen/record_function.h>

#include <algorithm>

#include "distributed/shared_outcome.h"
#include "graph/backward.h"
#include "graph/giving_way.h"
#include "graph/hooks.h"

namespace torchqn::detail {
namespace {

constexpr const char* kCallsBackward =
    "the closure calls backward() itself, or replays a CUDA graph. Return the loss without calling "
    "backward()";
constexpr const char* kIsOpaque =
    "a custom autograd Function has a backward that autograd cannot follow. Write it in "
    "differentiable operations";

/// A direction in the dtype of the gradient that it multiplies.
Tensor like_gradient(const Tensor& direction, const Tensor& gradient) {
  const Tensor real = direction.to(c10::toRealValueType(gradient.scalar_type()));
  return gradient.is_complex() ? at::view_as_complex(real.clone(at::MemoryFormat::Contiguous))
                               : real;
}

/// The Hessian times one tensor for each parameter, from gradients that have a graph. In a batch,
/// the tensors and the results have a further first dimension.
std::vector<Tensor> hessian_times(const Layout& layout, TensorList gradients, TensorList directions,
                                  bool is_batch) {
  std::vector<Edge> roots;
  std::vector<Tensor> seeds;
  for (size_t i = 0; i < gradients.size(); ++i) {
    if (gradients[i].defined() && gradients[i].requires_grad()) {
      const at::AutoGradMode enable_grad(true);
      roots.push_back(edge_of(gradients[i].to_dense()));
      seeds.push_back(like_gradient(directions[i], gradients[i]));
    }
  }
  if (roots.empty()) {
    return std::vector<Tensor>(layout.parameters().size());
  }
  const Backward backward = [&](TensorList own) {
    return gradients_at(edges_of(layout.leaves()), roots, own);
  };
  return layout.merge_aliases(is_batch ? backward_of_batch(backward, seeds) : backward(seeds));
}

bool can_user_remove(const char* obstacle) {
  return obstacle == kCallsBackward || obstacle == kIsOpaque;
}

// One backward pass for many directions saves autograd's overhead for each node, which measured 1.5
// to 5 times faster on graphs of small tensors, and up to 2.6 times slower on those of large ones.
// The choice goes by size rather than by the clock, because it changes the rounding.
constexpr double kMostDirections = 32;

/// On a GPU a tensor counts as small while a pass over it should take less time than its launch.
double most_batched_mean_size(at::Device device) { return device.is_cpu() ? 4000 : 1U << 19U; }

/// Each direction of a batch may take a copy of every tensor in the graph, and of the parameters.
double most_batched_bytes(at::Device device) { return device.is_cpu() ? 64U << 20U : 1U << 30U; }

int64_t directions_at_once(const VectorSpace& space, const Graph& graph) {
  // The ranks' graphs may differ, but all must choose the same batch size.
  std::array<double, 1> values = {graph.total_size() +
                                  (2.0 * static_cast<double>(space.shape().whole_size))};
  space.readback().add_flags(values).fetch();
  const double bytes = values[0] * static_cast<double>(c10::elementSize(space.dtype()));
  return static_cast<int64_t>(
      std::clamp(most_batched_bytes(space.device()) / bytes, 1.0, kMostDirections));
}

}  // namespace

Hessian::BackendGuard::BackendGuard(Hessian& hessian) : hessian_(hessian) {
  if (hessian_.needs_plain_attention_) {
    hessian_.use_plain_backends(hessian_.needs_plain_rnns_);
  }
}

Hessian::BackendGuard::~BackendGuard() {
  if (const auto backends = std::exchange(hessian_.users_backends_, std::nullopt)) {
    switch_backends(*backends);
  }
}

Hessian::Backends Hessian::switch_backends(Backends wanted) {
  at::Context& context = at::globalContext();
  const Backends before = {.flash_attention = context.userEnabledFlashSDP(),
                           .efficient_attention = context.userEnabledMemEfficientSDP(),
                           .cudnn_attention = context.userEnabledCuDNNSDP(),
                           .math_attention = context.userEnabledMathSDP(),
                           .cudnn = context.userEnabledCuDNN()};
  context.setSDPUseFlash(wanted.flash_attention);
  context.setSDPUseMemEfficient(wanted.efficient_attention);
  context.setSDPUseCuDNN(wanted.cudnn_attention);
  context.setSDPUseMath(wanted.math_attention);
  context.setUserEnabledCuDNN(wanted.cudnn);
  return before;
}

void Hessian::use_plain_backends(bool of_rnns_too) {
  const Backends before =
      switch_backends({.flash_attention = false,
                       .efficient_attention = false,
                       .cudnn_attention = false,
                       .math_attention = true,
                       .cudnn = !of_rnns_too && at::globalContext().userEnabledCuDNN()});
  users_backends_ = users_backends_.value_or(before);
}

const char* Hessian::obstacle() const {
  if (objective_.closure().has_proxy_parameters()) {
    return "sharded parameters, and other DTensors, have no double backward";
  }
  if (objective_.loss_scale().is_active()) {
    return "grad_scaler does not cover a double backward";
  }
  if (has_gradient_reducer(objective_.layout()) || has_accumulation_hooks(objective_.layout())) {
    return "DDP, or another hook on the parameters' gradients, has no double backward";
  }
  if (objective_.last_call().is_opaque) {
    return kIsOpaque;
  }
  return objective_.last_call().left_graph ? nullptr : kCallsBackward;
}

void Hessian::check_source() const {
  const char* reason = source_ == Hvp::Autograd ? obstacle() : nullptr;
  TORCH_CHECK_VALUE(reason == nullptr, "hvp='autograd' cannot be used: ", reason,
                    can_user_remove(reason) ? ", or pass" : ". Pass", " hvp='finite_difference'");
}

void Hessian::multiply(const Point& point, TensorList vectors, std::span<Tensor> products) {
  RECORD_USER_SCOPE("torchqn::hessian_product");
  std::array<double, 1> is_blocked = {obstacle() == nullptr ? 0.0 : 1.0};
  space_.readback().add_flags(is_blocked).fetch();
  if (source_ != Hvp::FiniteDifference && is_blocked[0] == 0) {
    by_autograd(point, vectors, products);
  } else {
    check_source();
    if (source_ == Hvp::Auto && can_user_remove(obstacle()) && !std::exchange(has_warned_, true)) {
      TORCH_WARN(
          "torchqn: Hessian products come from finite differences, two evaluations each, "
          "because ",
          obstacle(), " for exact ones, or pass hvp='finite_difference'");
    }
    for (size_t i = 0; i < vectors.size(); ++i) {
      by_differences(point, vectors[i], products[i]);
    }
  }
  report_.hvps += std::ssize(vectors);
}

// Central differences, with the step that balances their truncation and rounding errors.
void Hessian::by_differences(const Point& point, const Tensor& vector, Tensor& product) {
  const double largest = space_.summary(space_.combine(product, vector, {}, {1.0})).largest();
  if (largest == 0) {
    return;
  }
  const double step =
      std::cbrt(point.precision.epsilon()) * std::max(point.magnitude, 1.0) / largest;
  objective_.evaluate_along(probe_, point, vector, step, /*keep_graph=*/false);
  const bool is_finite = probe_.is_finite();
  product.copy_(probe_.gradient);
  objective_.evaluate_along(probe_, point, vector, -step, /*keep_graph=*/false);
  const double weight = is_finite && probe_.is_finite() ? 0.5 / step : std::nan("");
  space_.combine(product, product, probe_.gradient, {weight, -weight});
}

void Hessian::build_graph(const Point& point) {
  objective_.evaluate_again(probe_, point, /*force_graph=*/true);
  objective_.adopt_graph(point);
}

void Hessian::by_autograd(const Point& point, TensorList vectors, std::span<Tensor> products) {
  if (!objective_.has_graph_at(point)) {
    build_graph(point);
  }
  std::string reason;
  if (try_autograd(vectors, products, reason)) {
    return;
  }
  // cuDNN goes last, since convolutions are much slower without it, and only its RNNs are at fault.
  for (const bool of_rnns_too : {false, true}) {
    if (of_rnns_too ? needs_plain_rnns_ : needs_plain_attention_) {
      continue;
    }
    use_plain_backends(of_rnns_too);
    build_graph(point);
    if (try_autograd(vectors, products, reason)) {
      needs_plain_attention_ = true;
      needs_plain_rnns_ = of_rnns_too;
      return;
    }
  }
  refuse_autograd_products(reason);
}

/// One list of per-parameter tensors for each of `count` directions, which `directions` has end
/// to end.
std::vector<std::vector<Tensor>> Hessian::differentiate(TensorList directions, int64_t count,
                                                        bool together) {
  const Layout& layout = objective_.layout();
  const std::vector<Tensor>& graph = objective_.last_call().graph;
  std::vector<std::vector<Tensor>> results(count);
  if (count > 1 && together && can_batch_) {
    std::vector<Tensor> stacked;
    for (size_t parameter = 0; parameter < graph.size(); ++parameter) {
      std::vector<Tensor> own;
      own.reserve(count);
      for (int64_t i = 0; i < count; ++i) {
        own.push_back(directions[(i * graph.size()) + parameter]);
      }
      stacked.push_back(at::stack(own));
    }
    try {
      for (const Tensor& product : hessian_times(layout, graph, stacked, /*is_batch=*/true)) {
        for (int64_t i = 0; i < count; ++i) {
          results[i].push_back(product.defined() ? product[i] : product);
        }
      }
      return results;
    } catch (const std::exception& error) {
      // Not every operation can be batched.
      give_way(error);
      can_batch_ = false;
    }
  }
  for (int64_t i = 0; i < count; ++i) {
    results[i] = hessian_times(layout, graph, directions.slice(i * graph.size(), graph.size()),
                               /*is_batch=*/false);
  }
  return results;
}

bool Hessian::try_autograd(TensorList vectors, std::span<Tensor> products, std::string& reason) {
  FlatParameters& parameters = objective_.parameters();
  const Graph graph_facts(edges_of(objective_.last_call().graph));
  const int64_t batch = vectors.size() > 1 ? directions_at_once(space_, graph_facts) : 1;
  const bool is_small = graph_facts.mean_size() <= most_batched_mean_size(space_.device());
  for (int64_t first = 0; first < std::ssize(vectors); first += batch) {
    const int64_t count = std::min<int64_t>(batch, std::ssize(vectors) - first);
    std::vector<Tensor> directions;
    for (const Tensor& vector : vectors.slice(first, count)) {
      std::ranges::move(parameters.split(vector), std::back_inserter(directions));
    }
    std::vector<std::vector<Tensor>> results;
    std::array<double, 1> failed = {1};
    SharedOutcome outcome(space_.collectives(), "a Hessian product", [&] {
      objective_.closure().poll();
      const std::vector<Tensor>& graph = objective_.last_call().graph;
      try {
        if (!graph_facts.lacks_derivative()) {
          // A closure that has not left us its graph this time gives a product of NaN.
          results =
              graph.empty() ? decltype(results)(count) : differentiate(directions, count, is_small);
          failed[0] = 0;
        }
      } catch (const std::exception& error) {
        reason = missing_derivative_in(error);
        if (reason.empty()) {
          throw;
        }
      }
    });
    outcome.share(space_.readback(), [&](Readback& readback) { readback.add_flags(failed); });
    if (failed[0] != 0) {
      return false;
    }
    for (int64_t i = 0; i < count; ++i) {
      const double scale = results[i].empty() ? std::nan("") : objective_.sign();
      results[i].resize(objective_.layout().parameters().size());
      parameters.gather_gradient(products[first + i], results[i], scale, /*average=*/true);
      objective_.add_decay(products[first + i], vectors[first + i]);
    }
  }
  return true;
}

}  // namespace torchqn::detail
