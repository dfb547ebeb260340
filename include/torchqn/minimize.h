#pragma once

#include <torchqn/lbfgs.h>

#include <functional>
#include <string>

namespace torchqn {

namespace detail {

/// What was minimised.
struct MinimizeSource {
  TensorFunction function = nullptr;            ///< It returns the loss.
  std::optional<Bounds> bounds = std::nullopt;  ///< As in the options.
  double weight_decay = 0;                      ///< As in the options.
  bool maximize = false;                        ///< As in the options.
};

}  // namespace detail

/// The outcome of `minimize`, under the names of SciPy's OptimizeResult.
struct MinimizeResult {
  /// The solution, in the shape of `x0`.
  at::Tensor x;
  /// The function's value there.
  double fun;
  /// The gradient at `x`.
  at::Tensor jac;
  /// Whether the run converged.
  bool success;
  /// Why it stopped.
  Status status;
  /// The reason in words, and what to do next.
  std::string message;
  /// Iterations.
  int64_t nit;
  /// Calls of the function.
  int64_t nfev;
  /// Gradients, one for each call.
  int64_t njev;
  /// Hessian-vector products.
  int64_t nhev;
  /// For the error bars alone. It holds a copy of the function, which they call again.
  detail::MinimizeSource source = {};

  /// The covariance of the values of `x`, whatever the method. It has the meaning of
  /// `LevenbergMarquardt::covariance`.
  [[nodiscard]] TORCHQN_API at::Tensor covariance(
      bool absolute_sigma = false, std::optional<LossKind> kind = std::nullopt) const;
  /// The roots of its diagonal, in the shape of `x`.
  [[nodiscard]] at::Tensor standard_errors(const ErrorOptions& options = {}) const {
    return standard_errors(nullptr, options);
  }
  /// The standard errors of a function's values at `x`.
  [[nodiscard]] TORCHQN_API at::Tensor standard_errors(const TensorFunction& function,
                                                       const ErrorOptions& options = {}) const;
};

namespace detail {

/// `result.x` with a graph, unless grad mode is off.
TORCHQN_API at::Tensor differentiable_solution(const MinimizeResult& result);

}  // namespace detail

/// Minimises a function of one tensor from `x0`, which is left as it is. Unless the options set
/// `max_iter`, it allows 200 iterations for each variable, and at least 1,000. If `differentiable`,
/// the result's `x` has a gradient by every tensor that the function or the bounds use.
///
///     const auto result = torchqn::minimize<torchqn::BFGS>(function, torch::zeros(2));
template <class Method = LBFGS>
  requires requires(Method::Options options) { options.max_iter(); }
MinimizeResult minimize(const std::function<at::Tensor(const at::Tensor&)>& function,
                        const at::Tensor& x0, typename Method::Options options = {},
                        bool differentiable = false) {
  if (!options.find("max_iter")->is_set) {
    options.max_iter(detail::default_max_iter(x0.numel()));
  }
  const at::Tensor x = x0.detach().clone().requires_grad_();
  struct WithGradients : Method {
    using Method::final_gradients;
    using Method::Method;
  };
  WithGradients optimizer({x}, options);
  optimizer.step([&] { return function(x); });
  const Report& report = optimizer.report();
  detail::MinimizeSource source = {
      .function = function, .weight_decay = options.weight_decay(), .maximize = options.maximize()};
  if constexpr (requires { options.bounds(); }) {
    source.bounds = options.bounds();
  }
  MinimizeResult result = {.x = x.detach(),
                           .fun = report.loss,
                           .jac = optimizer.final_gradients().front(),
                           .success = report.converged,
                           .status = report.status,
                           .message = report.message,
                           .nit = report.iterations,
                           .nfev = report.evaluations,
                           .njev = report.evaluations,
                           .nhev = report.hvps,
                           .source = std::move(source)};
  // A decay that the method has tuned is part of what it has minimised.
  result.source.weight_decay = report.weight_decay.value_or(result.source.weight_decay);
  if (differentiable) {
    TORCH_CHECK_VALUE(!report.weight_decay,
                      "differentiable needs a minimum, and tune_weight_decay stops short of one");
    result.x = detail::differentiable_solution(result);
  }
  return result;
}

}  // namespace torchqn
