#include <torchqn/naq.h>

#include "methods/assembly.h"
#include "model/compact/compact_bfgs.h"
#include "model/dense/dense_broyden.h"
#include "pairs/sampled_pairs.h"
#include "pairs/step_pairs.h"

namespace torchqn {

void NAQOptions::assemble(detail::Method& method) const {
  constexpr int64_t kUsualSamples = 10;
  const bool is_sampled = pairs() != Pairs::Step;
  const int64_t memory = history_size().value_or(kUsualSamples);
  TORCH_CHECK_VALUE(!is_sampled || memory <= detail::sample_counts().upper,
                    "history_size must be at most ", detail::sample_counts().upper,
                    " with sampled pairs, got ", memory);
  detail::use_line_search(method, *this);
  const detail::CompactBFGS::Config compact = {.history_size = memory,
                                               .initial_scaling = initial_scaling().value_or(true)};
  if (is_sampled) {
    method.use<detail::SampledPairs>({.model = &method.use<detail::CompactBFGS>(compact),
                                      .from_hessian = pairs() == Pairs::Hvp,
                                      .radius = radius(),
                                      .seed = seed()});
  } else {
    if (history_size()) {
      method.use<detail::CompactBFGS>(compact);
    } else {
      method.use<detail::DenseBroyden>({.initial_scaling = initial_scaling(),
                                        .shrinks = shrink(),
                                        .max_bytes = max_dense_bytes(method.device())});
    }
    method.use<detail::StepPairs>({});
  }
  method.use<detail::LookAhead>({.momentum = momentum(), .restart = restart()});
}

TORCHQN_REGISTER(NAQ);

}  // namespace torchqn
