#pragma once

#include <torchqn/bounds.h>
#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of LevenbergMarquardt.
class TORCHQN_API LevenbergMarquardtOptions
    : public detail::WithDenseLimit<detail::IterativeOptions<LevenbergMarquardtOptions>> {
  TORCHQN_OPTIONS_OF(LevenbergMarquardt)
  LevenbergMarquardtOptions() = default;

  /// The first damping, as a share of the trace of the Gauss-Newton matrix. By default a small fit
  /// begins with next to none, and anything else with 1e-4, or 1e-2 with scaling.
  TORCHQN_OPTION(std::optional<double>, initial_damping, std::nullopt, detail::positive());
  /// The most corrections of a step for the curvature of the residuals. Each takes one evaluation.
  TORCHQN_OPTION(int64_t, corrections, 10, detail::from_to(0, 100));
  /// Whether to damp each parameter by the size of its column of the Jacobian (Moré 1978). If
  /// empty, it does so for a model that has no weight matrix and no more parameters than residuals.
  TORCHQN_OPTION(std::optional<bool>, scaling, std::nullopt);
  /// Keeps the group's parameters in a box. Equal bounds fix a value.
  TORCHQN_OPTION(std::optional<Bounds>, bounds, std::nullopt);
  /// Only the dense solver refuses a problem for `max_dense_bytes`. The other keeps within it.
  TORCHQN_OPTION(Solver, solver, Solver::Auto);
  /// For noisy data: whether to set the weight decay from the data, and stop before the noise is
  /// fitted.
  TORCHQN_OPTION(bool, tune_weight_decay, false);
};

/// Damped Gauss-Newton steps, for a sum of squares or a likelihood. The closure returns that loss
/// with its graph, or the residuals as a tensor of several elements. It must not free the graph by
/// calling `backward()`.
class LevenbergMarquardt : public detail::OptimizerWith<LevenbergMarquardtOptions> {
 public:
  using Optimizer::covariance;
  using Optimizer::jacobian_methods;
  using Optimizer::standard_errors;
  using OptimizerWith::OptimizerWith;
};

}  // namespace torchqn
