#include <torchqn/nonlinear_cg.h>

#include "methods/assembly.h"
#include "model/conjugate_direction.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void NonlinearCGOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this, detail::kAccurateSearch);
  method.use<detail::StepPairs>({});
  method.use<detail::ConjugateDirection>({.formula = formula(), .restart = restart()});
}

c10::IValue detail::Codec<Restart>::normalize(const Option& /*option*/, const c10::IValue& value) {
  TORCH_CHECK_VALUE(
      value.isInt() ? value.toInt() >= 1 : value.isString() && value.toStringRef() == "powell",
      "restart must be None, 'powell' or a period of at least 1, got ", describe(value));
  return value;
}

}  // namespace torchqn
