#pragma once

#include <c10/core/GradMode.h>
#include <c10/core/impl/LocalDispatchKeySet.h>

#include <functional>
#include <vector>

#include "objective/gradient_slots.h"

namespace torchqn::detail {

/// What a caller other than plain C++ adds to a step. Any of these may be empty.
struct Hooks {
  /// For parameters that are proxies of others, as local shards are of DTensors: clear the real
  /// gradients, and put them on the proxies.
  std::function<void()> clear_gradients;
  std::function<void()> expose_gradients;
  /// Throws if the user has asked to interrupt. For long stretches with no call of the closure.
  std::function<void()> poll;
  /// The residuals of the last call, if it returned several tensors of them.
  std::function<std::vector<Tensor>()> take_residuals;
};

/// The modes in which step() was called. The optimizer turns them off for its own arithmetic.
struct CallerState {
  c10::impl::LocalDispatchKeySet keys = c10::impl::tls_local_dispatch_key_set();
  bool grad_mode = c10::GradMode::is_enabled();
};

struct LossGraph;

/// The user's closure, in either of its two styles, as a source of a loss and its gradient.
class Closure {
 public:
  struct Result {
    /// Undefined if the closure returned none.
    Tensor loss;
    /// One for each parameter; undefined for those that the loss does not depend on.
    std::vector<Tensor> gradients;
    /// For the methods that read the loss's graph (loss_graph.h).
    std::shared_ptr<const LossGraph> loss_graph;
    /// Whether the closure left backward() to us, so that we could have kept the graph.
    bool left_graph = false;
    /// Whether `gradients` carry a graph for second derivatives.
    bool has_graph = false;
    /// Part of that graph may be missing, and products from it would silently lack a term.
    bool is_opaque = false;
    /// The closure returned a loss that no gradient can be taken from. It is how a user marks an
    /// infeasible point if the loss is not finite, and a mistake otherwise.
    bool is_detached = false;
    /// `.grad` was changed in a way that a Gauss-Newton method does not follow.
    bool has_ignored_changes = false;
    /// The call has changed which tensors are trained, or how, and has left no `gradients`.
    bool is_outdated = false;
  };

  Closure(const Layout& layout, GradientSlots& slots, std::function<Tensor()> function, Hooks hooks,
          CallerState caller)
      : layout_(layout),
        slots_(slots),
        function_(std::move(function)),
        hooks_(std::move(hooks)),
        caller_(caller) {}

  [[nodiscard]] bool exists() const { return static_cast<bool>(function_); }

  [[nodiscard]] bool has_proxy_parameters() const {
    return static_cast<bool>(hooks_.clear_gradients);
  }

  /// Clears the gradients, calls the closure, and differentiates `loss_scale * loss` unless the
  /// closure has. The first call of a step also shows how the closure treats the parameters.
  [[nodiscard]] Result evaluate(double loss_scale, bool keep_graph, bool is_first) const;

  /// What is in each `.grad` now, and the way to put it back.
  [[nodiscard]] std::vector<Tensor> stored_gradients() const;
  void store_gradients(TensorList gradients) const;

  /// As SGD does: calls the closure if there is one, and takes the gradients that are there. Only
  /// if there are none does it differentiate the loss, and then it leaves none behind.
  [[nodiscard]] Result take_gradients() const;

  // For when the closure has thrown. Neither of these throws.
  /// Whether any parameter has a gradient, or all have.
  [[nodiscard]] bool has_stored_gradients(bool all) const;
  [[nodiscard]] bool try_backward_of_zeros() const;

  /// Runs the user's code in the modes that step() was called in.
  void as_caller(const std::function<void()>& body) const;

  void poll() const {
    if (hooks_.poll) {
      hooks_.poll();
    }
  }

  // For a way to evaluate that is not among the above.
  [[nodiscard]] const Layout& layout() const { return layout_; }
  void clear_gradients() const;
  [[nodiscard]] Tensor call(bool needs_graph = true) const;
  /// As `loss.backward()`, but it leaves the `.grad` of other tensors as it was.
  void backward(const Tensor& loss, bool keep_graph = false) const;
  /// The tensors of the last call, if it returned several.
  [[nodiscard]] std::vector<Tensor> take_residuals() const {
    return hooks_.take_residuals ? hooks_.take_residuals() : std::vector<Tensor>();
  }

 private:
  [[nodiscard]] Tensor call_for_loss() const;
  [[nodiscard]] bool has_outdated_layout(bool may_drop) const;

  const Layout& layout_;
  GradientSlots& slots_;
  std::function<Tensor()> function_;
  Hooks hooks_;
  CallerState caller_;
};

/// Unwinds a step whose first call of the closure has outdated the layout, as that of a lazy module
/// does. The step starts again on a new one.
struct LayoutOutdated : std::exception {
  LayoutOutdated(Tensor loss, bool has_left_gradients)
      : loss(std::move(loss)), has_left_gradients(has_left_gradients) {}

  Tensor loss;
  /// If so, the closure must not be called again, since it would add to them.
  bool has_left_gradients;
};

[[noreturn]] void refuse_autograd_products(const std::string& reason);

bool any_defined(TensorList tensors);

}  // namespace torchqn::detail
