#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of SampledLSR1.
class TORCHQN_API SampledLSR1Options
    : public detail::WithSampledPairs<detail::TrustRegionOptions<SampledLSR1Options>> {
  TORCHQN_OPTIONS_OF(SampledLSR1)
  SampledLSR1Options() = default;
};

/// L-SR1 in a trust region, with pairs drawn afresh around each iterate (Berahas, Jahani, Richtárik
/// and Takáč 2022).
class SampledLSR1 : public detail::HessianOptimizerWith<SampledLSR1Options> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
