#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of Newton.
class TORCHQN_API NewtonOptions
    : public detail::WithDenseLimit<detail::LineSearchOptions<NewtonOptions>> {
  TORCHQN_OPTIONS_OF(Newton)
  NewtonOptions() = default;
};

/// Newton's method on the exact Hessian, shifted where that is not positive definite. An iteration
/// takes one Hessian-vector product for each parameter value.
class Newton : public detail::HessianOptimizerWith<NewtonOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
