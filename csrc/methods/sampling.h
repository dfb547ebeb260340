#pragma once

#include "loop/method.h"
#include "pairs/krylov_pairs.h"
#include "pairs/sampled_pairs.h"

namespace torchqn::detail {

/// The pairs of the sampled methods. `wants_conjugates` is for a model that BFGS updates.
template <class Base>
void use_samples(Method& method, const WithSampledPairs<Base>& options, SampleStore& model,
                 bool wants_conjugates) {
  const bool from_hessian = options.pairs() == Pairs::Hvp;
  if (options.sampling() == Sampling::Krylov) {
    method.use<KrylovPairs>({.model = &model,
                             .from_hessian = from_hessian,
                             .radius = options.radius(),
                             .are_conjugate = wants_conjugates});
  } else {
    method.use<SampledPairs>({.model = &model,
                              .from_hessian = from_hessian,
                              .radius = options.radius(),
                              .seed = options.seed()});
  }
}

}  // namespace torchqn::detail
