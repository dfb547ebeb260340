#include <torchqn/sampled_lsr1.h>

#include "methods/assembly.h"
#include "model/compact_sr1.h"
#include "pairs/sampled_pairs.h"

namespace torchqn {

void SampledLSR1Options::assemble(detail::Method& method) const {
  detail::use_trust_region(method, *this);
  method.use<detail::SampledPairs>(
      {.from_hessian = pairs() == Pairs::Hvp, .radius = radius(), .seed = seed()});
  method.use<detail::CompactSR1>({.history_size = history_size()});
}

}  // namespace torchqn
