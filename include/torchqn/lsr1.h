#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of LSR1.
class TORCHQN_API LSR1Options : public detail::TrustRegionOptions<LSR1Options> {
  TORCHQN_OPTIONS_OF(LSR1)
  LSR1Options() = default;

  /// The number of pairs kept.
  TORCHQN_OPTION(int64_t, history_size, 10, detail::history_sizes());
};

/// Limited-memory SR1 in a trust region, whose subproblem is solved exactly (Brust, Erway and
/// Marcia 2017).
class LSR1 : public detail::HessianOptimizerWith<LSR1Options> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
