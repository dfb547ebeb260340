#include <torchqn/sampled_lbfgs.h>

#include "methods/assembly.h"
#include "model/compact_bfgs.h"
#include "pairs/sampled_pairs.h"

namespace torchqn {

void SampledLBFGSOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this);
  method.use<detail::SampledPairs>(
      {.from_hessian = pairs() == Pairs::Hvp, .radius = radius(), .seed = seed()});
  method.use<detail::CompactBFGS>({.history_size = history_size()});
}

}  // namespace torchqn
