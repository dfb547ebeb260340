#include <torchqn/newton.h>

#include "methods/assembly.h"
#include "model/dense/exact_hessian.h"

namespace torchqn {

void NewtonOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this);
  method.objective.keep_graphs = true;
  method.use<detail::PairSource>({});
  method.use<detail::ExactHessian>({.max_bytes = max_dense_bytes(method.device())});
}

TORCHQN_REGISTER(Newton);

}  // namespace torchqn
