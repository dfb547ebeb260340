#include <torchqn/ssbroyden.h>

#include "methods/assembly.h"
#include "model/dense_broyden.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void SSBroydenOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this);
  method.use<detail::StepPairs>({});
  method.use<detail::DenseBroyden>({.initial_scaling = initial_scaling(),
                                    .scaling = detail::DenseBroyden::Scaling::MatrixAndPhi,
                                    .max_bytes = max_dense_bytes()});
}

TORCHQN_REGISTER(SSBroyden);

}  // namespace torchqn
