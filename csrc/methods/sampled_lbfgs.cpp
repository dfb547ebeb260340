#include <torchqn/sampled_lbfgs.h>

#include "methods/assembly.h"
#include "methods/sampling.h"
#include "model/compact/compact_bfgs.h"

namespace torchqn {

void SampledLBFGSOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this);
  auto& model = method.use<detail::CompactBFGS>({.history_size = history_size()});
  detail::use_samples(method, *this, model, /*wants_conjugates=*/true);
}

TORCHQN_REGISTER(SampledLBFGS);

}  // namespace torchqn
