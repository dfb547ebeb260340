#include <torchqn/gradient_descent.h>

#include "methods/assembly.h"
#include "model/conjugate_direction.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void GradientDescentOptions::assemble(detail::Method& method) const {
  detail::use_line_search(method, *this);
  if (nesterov()) {
    method.use<detail::PairSource>({});
    method.use<detail::Identity>({.length = detail::Length::NeverScaled});
    method.use<detail::LookAhead>(
        {.momentum = momentum(), .restart = line_search_fn() != LineSearch::Fixed});
  } else {
    method.use<detail::StepPairs>({});
    method.use<detail::ConjugateDirection>({.momentum = momentum()});
    method.look_ahead = nullptr;
  }
}

TORCHQN_REGISTER(GradientDescent);

}  // namespace torchqn
