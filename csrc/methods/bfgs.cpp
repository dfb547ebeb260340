#include <torchqn/bfgs.h>

#include "methods/assembly.h"
#include "model/dense/dense_broyden.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void BFGSOptions::assemble(detail::Method& method) const {
  using Scaling = detail::DenseBroyden::Scaling;
  const bool is_greenstadt =
      update() == Update::GreenstadtIdentity || update() == Update::GreenstadtPrevious;
  TORCH_CHECK_VALUE(!(self_scaling() && is_greenstadt),
                    "self_scaling is not supported with Greenstadt's updates");
  // Unlike BFGS, these are slow to correct a poor matrix after an inexact search.
  const bool needs_accuracy = is_greenstadt || update() == Update::DFP;
  detail::use_line_search(method, *this,
                          needs_accuracy ? detail::kAccurateSearch : detail::kLooseSearch);
  method.use<detail::StepPairs>({.from_hessian = pairs() == Pairs::Hvp});
  method.use<detail::DenseBroyden>({.update = update(),
                                    .phi = phi(),
                                    .initial_scaling = initial_scaling(),
                                    .scaling = self_scaling() ? Scaling::Matrix : Scaling::None,
                                    .shrinks = shrink(),
                                    .max_bytes = max_dense_bytes(method.device())});
}

TORCHQN_REGISTER(BFGS);

}  // namespace torchqn
