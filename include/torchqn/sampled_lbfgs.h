#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

class TORCHQN_API SampledLBFGSOptions : public detail::LineSearchOptions<SampledLBFGSOptions> {
  TORCHQN_OPTIONS_OF(SampledLBFGS)
  SampledLBFGSOptions() = default;

  /// The number of pairs drawn at each iteration.
  TORCHQN_OPTION(int64_t, history_size, 10, detail::sample_counts());
  /// GradientDifference is Option I of the paper, and Hvp is Option II.
  TORCHQN_OPTION(Pairs, pairs, Pairs::GradientDifference,
                 detail::one_of(Pairs::GradientDifference, Pairs::Hvp));
  /// The length of each sampled s.
  TORCHQN_OPTION(double, radius, 0.01, detail::positive());
  /// Of the optimizer's own generator, which is saved with its state.
  TORCHQN_OPTION(int64_t, seed, 0, detail::at_least(0));
};

/// L-BFGS whose pairs are drawn afresh around each iterate (Berahas, Jahani, Richtárik and Takáč
/// 2022).
class SampledLBFGS : public detail::HessianOptimizerWith<SampledLBFGSOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
