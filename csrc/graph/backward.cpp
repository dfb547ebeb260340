#include "graph/backward.h"

#include <ATen/ExpandUtils.h>
#include <ATen/core/functional.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/stack.h>
#include <c10/util/ScopeExit.h>
#include <torch/csrc/autograd/anomaly_mode.h>
#include <torch/csrc/autograd/engine.h>

#include "graph/giving_way.h"

// This is the vmap behind `is_grads_batched`. Without it, every pass is made on its own.
#if __has_include(<ATen/LegacyVmapMode.h>) && __has_include(<ATen/ops/_add_batch_dim.h>)
#include <ATen/LegacyVmapMode.h>
#include <ATen/ops/_add_batch_dim.h>
#include <ATen/ops/_remove_batch_dim.h>
#define TORCHQN_HAS_VMAP
#endif

namespace torchqn::detail {
namespace {

bool mentions(const std::exception& error, const char* phrase) {
  return std::string_view(error.what()).find(phrase) != std::string_view::npos;
}

std::vector<Tensor> backward_of_each(const Backward& backward, const Tensor& seeds,
                                     const std::function<void()>& poll) {
  std::vector<std::vector<Tensor>> results;
  for (const Tensor& seed : seeds.unbind()) {
    poll();
    results.push_back(backward(seed));
  }
  std::vector<Tensor> gradients(results[0].size());
  for (size_t i = 0; i < gradients.size(); ++i) {
    std::vector<Tensor> own;
    for (const std::vector<Tensor>& result : results) {
      if (result[i].defined()) {
        own.push_back(result[i].to_dense());
      }
    }
    if (!own.empty()) {
      gradients[i] = own.size() == 1 ? own[0].unsqueeze(0) : at::stack(own);
    }
  }
  return gradients;
}

}  // namespace

std::vector<Tensor> gradients_at(const std::vector<Edge>& edges, const std::vector<Edge>& roots,
                                 TensorList seeds, bool create_graph) {
  // With no edges, the engine would run the whole graph.
  if (edges.empty() || !std::ranges::all_of(roots, &Edge::is_valid)) {
    return std::vector<Tensor>(edges.size());
  }
  return torch::autograd::Engine::get_default_engine().execute(
      roots, seeds.vec(), /*keep_graph=*/true, create_graph, /*accumulate_grad=*/false, edges);
}

std::vector<Tensor> backward_of_batch([[maybe_unused]] const Backward& backward,
                                      [[maybe_unused]] TensorList seeds) {
#ifdef TORCHQN_HAS_VMAP
  const int64_t level = at::impl::VmapMode::increment_nesting();
  const auto leave = c10::make_scope_exit([] { at::impl::VmapMode::decrement_nesting(); });
  std::vector<Tensor> batched;
  for (const Tensor& seed : seeds) {
    batched.push_back(at::_add_batch_dim(seed, 0, level));
  }
  std::vector<Tensor> gradients = backward(batched);
  for (Tensor& own : gradients) {
    own = own.defined() ? at::_remove_batch_dim(own, level, seeds[0].size(0), 0) : own;
  }
  return gradients;
#else
  C10_THROW_ERROR(Error, "this torch has no batched backward pass");
#endif
}

BatchedBackward::BatchedBackward(std::vector<Edge> edges, Edge root, std::function<void()> poll,
                                 bool create_graph)
    : poll_(std::move(poll)),
      backward_([edges = std::move(edges), root = std::move(root), create_graph](TensorList seeds) {
        return gradients_at(edges, {root}, seeds, create_graph);
      }) {}

std::vector<Tensor> BatchedBackward::operator()(const Tensor& seeds) {
  if (seeds.size(0) > 1 && can_batch_) {
    poll_();
    try {
      return backward_of_batch(backward_, seeds);
    } catch (const std::exception& error) {
      give_way(error);
      can_batch_ = false;
    }
  }
  return backward_of_each(backward_, seeds, poll_);
}

Tensor joined_with_graph(TensorList vectors) {
  const at::AutoGradMode enable_grad(true);
  std::vector<Tensor> copies(vectors.size());
  std::ranges::transform(vectors, copies.begin(), [](const Tensor& own) { return own.mul(1); });
  return at::cat(copies);
}

Tensor joined_rows(TensorList tensors, at::TensorOptions options) {
  const at::AutoGradMode enable_grad(true);
  return joined_with_graph(
      c10::fmap(tensors, [&](const Tensor& own) { return own.reshape({-1}).to(options); }));
}

using torch::autograd::AnomalyMode;

NanCheckPause::NanCheckPause()
    : was_checking_(AnomalyMode::is_enabled() && AnomalyMode::should_check_nan()) {
  if (was_checking_) {
    AnomalyMode::set_enabled(true, /*check_nan=*/false);
  }
}

NanCheckPause::~NanCheckPause() {
  if (was_checking_) {
    AnomalyMode::set_enabled(true, /*check_nan=*/true);
  }
}

std::vector<Tensor> backward_of_node(const Edge& output, const Tensor& gradient) {
  std::vector<Tensor> gradients(output.function->num_inputs());
  gradients[output.input_nr] = gradient;
  return (*output.function)(std::move(gradients));
}

std::optional<std::pair<Edge, Tensor>> BackwardSweep::next() {
  return pending_.empty()
             ? std::nullopt
             : std::optional(std::move(pending_.extract(std::prev(pending_.end())).mapped()));
}

void BackwardSweep::pass_through(const Edge& edge, const Tensor& gradient) {
  const at::NoGradGuard no_graph;
  const std::vector<Tensor> gradients = backward_of_node(edge, gradient);
  for (size_t i = 0; i < gradients.size(); ++i) {
    if (const Edge& operand = edge.function->next_edge(i);
        operand.is_valid() && gradients[i].defined()) {
      arrive(operand, at::sum_to(gradients[i], shape_at(operand)).to(dtype_at(operand)));
    }
  }
}

void BackwardSweep::arrive(const Edge& edge, const Tensor& gradient) {
  Tensor& sum = pending_.try_emplace({graph_.place_of(edge), edge.input_nr}, edge, Tensor())
                    .first->second.second;
  sum = sum.defined() ? sum.add(gradient) : gradient;
}

std::string missing_derivative_in(const std::exception& error) {
  const std::string_view message = error.what();
  for (const char* phrase :
       {"not implemented", "double backward", "differentiate twice", "create_graph"}) {
    if (mentions(error, phrase)) {
      return c10::str("torch said: ", message.substr(0, message.find('\n')));
    }
  }
  return {};
}

bool is_about_a_freed_graph(const std::exception& error) {
  return mentions(error, "a second time");
}

bool is_about_an_outdated_graph(const std::exception& error) {
  return is_about_a_freed_graph(error) || mentions(error, "modified by an inplace");
}

bool is_about_donated_buffers(const std::exception& error) {
  return mentions(error, "donated buffer");
}

}  // namespace torchqn::detail
