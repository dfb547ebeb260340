#include <torchqn/lbfgs.h>

#include "methods/assembly.h"
#include "model/compact/compact_bfgs.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void LBFGSOptions::assemble(detail::Method& method) const {
  const bool has_bounds = method.inputs.has_bounds;
  TORCH_CHECK_VALUE(!has_bounds || pairs() == Pairs::Step,
                    "bounds are not supported with pairs='hvp'");
  detail::use_line_search(method, *this);
  method.use<detail::StepPairs>({.from_hessian = pairs() == Pairs::Hvp});
  method.use<detail::CompactBFGS>({.history_size = history_size(),
                                   .initial_scaling = initial_scaling(),
                                   .damping = damping(),
                                   .has_bounds = has_bounds,
                                   .history_dtype = history_dtype()});
}

TORCHQN_REGISTER(LBFGS);

}  // namespace torchqn
