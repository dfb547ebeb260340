#include <torchqn/sampled_lsr1.h>

#include "methods/assembly.h"
#include "model/compact_sr1.h"
#include "pairs/sampled_pairs.h"

namespace torchqn {

void SampledLSR1Options::assemble(detail::Method& method) const {
  detail::use_trust_region(method, *this);
  auto& model = method.use<detail::CompactSR1>({.history_size = history_size()});
  method.use<detail::SampledPairs>(
      {.model = &model, .from_hessian = pairs() == Pairs::Hvp, .radius = radius(), .seed = seed()});
}

TORCHQN_REGISTER(SampledLSR1);

}  // namespace torchqn
