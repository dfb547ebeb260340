#include <torchqn/sr1.h>

#include "methods/assembly.h"
#include "model/dense/dense_sr1.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void SR1Options::assemble(detail::Method& method) const {
  detail::use_trust_region(method, *this);
  method.use<detail::StepPairs>({});
  method.use<detail::DenseSR1>({.max_bytes = max_dense_bytes(method.device())});
}

TORCHQN_REGISTER(SR1);

}  // namespace torchqn
