#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of SampledLBFGS.
class TORCHQN_API SampledLBFGSOptions
    : public detail::WithSampledPairs<detail::LineSearchOptions<SampledLBFGSOptions>> {
  TORCHQN_OPTIONS_OF(SampledLBFGS)
  SampledLBFGSOptions() = default;
};

/// L-BFGS whose pairs are drawn afresh around each iterate (Berahas, Jahani, Richtárik and Takáč
/// 2022).
class SampledLBFGS : public detail::HessianOptimizerWith<SampledLBFGSOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
