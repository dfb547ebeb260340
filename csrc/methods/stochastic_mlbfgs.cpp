#include <torchqn/stochastic_mlbfgs.h>

#include "loop/minibatch_loop.h"

namespace torchqn {

void StochasticMLBFGSOptions::assemble(detail::Method& method) const {
  method.use<detail::MinibatchLoop>({.momentum = momentum(),
                                     .beta = beta(),
                                     .update_period = update_period(),
                                     .damping = damping(),
                                     .min_curvature = min_curvature(),
                                     .max_curvature = max_curvature()});
  method.use<detail::CompactBFGS>({.history_size = history_size(), .needs_complete_gram = true});
}

}  // namespace torchqn
