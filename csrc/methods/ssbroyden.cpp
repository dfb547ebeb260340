#include <torchqn/ssbroyden.h>

#include "methods/assembly.h"
#include "model/basis/basis_broyden.h"
#include "model/dense/dense_broyden.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void SSBroydenOptions::assemble(detail::Method& method) const {
  TORCH_CHECK_VALUE(history_size() || !history_dtype(),
                    "history_dtype needs a history_size: the dense matrix is always float64");
  detail::use_line_search(method, *this);
  method.use<detail::StepPairs>({});
  if (const auto size = history_size()) {
    method.use<detail::BasisBroyden>({.history_size = *size,
                                      .initial_scaling = initial_scaling(),
                                      .history_dtype = history_dtype()});
  } else {
    method.use<detail::DenseBroyden>({.initial_scaling = initial_scaling(),
                                      .scaling = detail::DenseBroyden::Scaling::MatrixAndPhi,
                                      .max_bytes = max_dense_bytes(method.device()),
                                      .alternative = "LBFGS, or SSBroyden with history_size=100"});
  }
}

TORCHQN_REGISTER(SSBroyden);

}  // namespace torchqn
