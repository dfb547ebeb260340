#include <torchqn/sampled_lbfgs.h>

#include "methods/assembly.h"
#include "model/compact_bfgs.h"
#include "pairs/sampled_pairs.h"

namespace torchqn {

void SampledLBFGSOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this);
  auto& model = method.use<detail::CompactBFGS>({.history_size = history_size()});
  method.use<detail::SampledPairs>(
      {.model = &model, .from_hessian = pairs() == Pairs::Hvp, .radius = radius(), .seed = seed()});
}

TORCHQN_REGISTER(SampledLBFGS);

}  // namespace torchqn
