#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of SR1.
class TORCHQN_API SR1Options
    : public detail::WithDenseLimit<detail::TrustRegionOptions<SR1Options>> {
  TORCHQN_OPTIONS_OF(SR1)
  SR1Options() = default;
};

/// The symmetric rank-one update of a dense Hessian, which may be indefinite, in a trust region.
class SR1 : public detail::HessianOptimizerWith<SR1Options> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
