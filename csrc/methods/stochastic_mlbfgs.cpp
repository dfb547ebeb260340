#include <torchqn/stochastic_mlbfgs.h>

#include "loop/minibatch_loop.h"
#include "methods/catalogue.h"

namespace torchqn {

void StochasticMLBFGSOptions::assemble(detail::Method& method) const {
  auto& model = method.use<detail::CompactBFGS>({.history_size = history_size(),
                                                 .initial_scaling = initial_scaling(),
                                                 .needs_complete_gram = true});
  method.use<detail::MinibatchLoop>({.model = &model,
                                     .momentum = momentum(),
                                     .beta = beta(),
                                     .update_period = update_period(),
                                     .damping = damping(),
                                     .min_curvature = min_curvature(),
                                     .max_curvature = max_curvature()});
}

TORCHQN_REGISTER(StochasticMLBFGS);

}  // namespace torchqn
