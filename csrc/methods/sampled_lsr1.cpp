#include <torchqn/sampled_lsr1.h>

#include "methods/assembly.h"
#include "methods/sampling.h"
#include "model/compact/compact_sr1.h"

namespace torchqn {

void SampledLSR1Options::assemble(detail::Method& method) const {
  detail::use_trust_region(method, *this);
  auto& model = method.use<detail::CompactSR1>(
      {.history_size = history_size(), .stays_in_samples = sampling() == Sampling::Krylov});
  detail::use_samples(method, *this, model, /*wants_conjugates=*/false);
}

TORCHQN_REGISTER(SampledLSR1);

}  // namespace torchqn
