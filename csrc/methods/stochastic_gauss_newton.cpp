#include <torchqn/stochastic_gauss_newton.h>

#include "loop/projected_momentum_loop.h"
#include "methods/assembly.h"

namespace torchqn {

void StochasticGaussNewtonOptions::assemble(detail::Method& method) const {
  method.use<detail::ProjectedMomentumLoop>(
      {.model = detail::use_gauss_newton(method, {.max_bytes = max_dense_bytes(method.device())}),
       .momentum = momentum(),
       .damping = damping(),
       .max_step = max_step().value_or(std::numeric_limits<double>::infinity())});
}

TORCHQN_REGISTER(StochasticGaussNewton);

}  // namespace torchqn
