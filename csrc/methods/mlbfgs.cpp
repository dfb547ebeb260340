#include <torchqn/mlbfgs.h>

#include "methods/assembly.h"
#include "model/compact/compact_bfgs.h"
#include "pairs/averaged_pairs.h"

namespace torchqn {

void MLBFGSOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this);
  method.use<detail::AveragedPairs>({.beta = beta()});
  method.use<detail::CompactBFGS>(
      {.history_size = history_size(), .initial_scaling = initial_scaling(), .damping = damping()});
}

TORCHQN_REGISTER(MLBFGS);

}  // namespace torchqn
