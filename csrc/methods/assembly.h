// What the optimizers' `assemble` functions share: the parts that follow from the common options.
#pragma once

#include <torchqn/options.h>

#include "loop/closure_loop.h"
#include "methods/catalogue.h"
#include "model/gauss_newton/gauss_newton.h"
#include "step/line_step.h"
#include "step/more_thuente.h"
#include "step/trust_region.h"

namespace torchqn::detail {

template <class Options>
void use_closure_loop(Method& method, const IterativeOptions<Options>& options) {
  method.objective.max_eval = options.max_eval().value_or(std::numeric_limits<int64_t>::max());
  method.hvp = options.hvp();
  method.use<ClosureLoop>(
      {.max_iter = options.max_iter(),
       .max_step = options.max_step().value_or(std::numeric_limits<double>::infinity()),
       .stopping = {.tolerances = {.gradient = options.tolerance_grad(),
                                   .change = options.tolerance_change()},
                    .options_digest = method.inputs.digest}});
}

/// For the methods that read the loss as a sum of squares, from its graph.
inline GaussNewton* use_gauss_newton(Method& method, GaussNewton::Config config) {
  TORCH_CHECK_VALUE(!method.objective.scaler,
                    "a Gauss-Newton method does not support a grad_scaler. Use float32 or float64");
  method.objective.is_least_squares = true;
  // No backward() runs, so DDP has not averaged anything.
  method.objective.reduce_gradients = true;
  method.gauss_newton = &method.use<GaussNewton>(config);
  method.objective.gradient_source = config.solver ? method.gauss_newton : nullptr;
  return method.gauss_newton;
}

inline void check_one_rate(const Method& method) {
  const Rates& rates = method.inputs.rates;
  TORCH_CHECK_VALUE(!rates.differ(),
                    "lr may differ between groups only with a fixed step "
                    "(line_search_fn=None), got ",
                    rates.smallest(), " and ", rates.largest());
}

/// The c2 of a method that is content with an inexact search, and of one that is not.
constexpr double kLooseSearch = kUsualC2;
constexpr double kAccurateSearch = 0.1;

/// The loop with a line search. Call it before any other part is picked: it can refuse.
template <class Options>
void use_line_search(Method& method, const LineSearchOptions<Options>& options,
                     double usual_c2 = kLooseSearch) {
  const LineSearch rule = options.line_search_fn();
  const double c1 = options.c1().value_or(rule == LineSearch::Hybrid ? 0.1 : kUsualC1);
  const double c2 = options.c2().value_or(c1 < usual_c2 ? usual_c2 : (1 + c1) / 2);
  const bool needs_curvature = rule == LineSearch::Exact || rule == LineSearch::Adaptive;
  TORCH_CHECK_VALUE(c1 < c2, "c1 must be below c2, got c1=", c1, " and c2=", c2);
  TORCH_CHECK_VALUE(
      !method.inputs.has_bounds || !(needs_curvature || rule == LineSearch::Hybrid),
      "bounds are not supported with line_search_fn=", describe(Codec<LineSearch>::encode(rule)));
  if (rule != LineSearch::Fixed) {
    check_one_rate(method);
  }
  use_closure_loop(method, options);
  method.objective.keep_graphs = needs_curvature;
  method.use<LineStep>({.rule = rule,
                        .rates = method.inputs.rates,
                        .c1 = c1,
                        .c2 = c2,
                        .self_concordance = options.self_concordance(),
                        .max_trials = options.max_line_search()});
}

template <class Options>
void use_trust_region(Method& method, const TrustRegionOptions<Options>& options) {
  check_one_rate(method);
  use_closure_loop(method, options);
  method.use<TrustRegion>({.lr = method.inputs.rates.largest(),
                           .first_radius = options.trust_radius(),
                           .eta = options.eta(),
                           .max_trials = options.max_line_search()});
}

}  // namespace torchqn::detail
