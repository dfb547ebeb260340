#include <torchqn/lsr1.h>

#include "methods/assembly.h"
#include "model/compact/compact_sr1.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void LSR1Options::assemble(detail::Method& method) const {
  detail::use_trust_region(method, *this);
  method.use<detail::StepPairs>({});
  method.use<detail::CompactSR1>({.history_size = history_size()});
}

TORCHQN_REGISTER(LSR1);

}  // namespace torchqn
