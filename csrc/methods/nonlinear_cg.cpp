#include <torchqn/nonlinear_cg.h>

#include "methods/assembly.h"
#include "model/conjugate_direction.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void NonlinearCGOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this, detail::kAccurateSearch);
  method.use<detail::StepPairs>({});
  method.use<detail::ConjugateDirection>({.formula = formula(), .restart = restart()});
}

TORCHQN_REGISTER(NonlinearCG);

}  // namespace torchqn
