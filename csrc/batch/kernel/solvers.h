// What one thread does in a round, on the CPU and on a CUDA device alike.
#pragma once

#include "batch/kernel/driver.h"
#include "batch/kernel/fit/marquardt_step.h"
#include "batch/kernel/lbfgs_step.h"

namespace torchqn::detail::batch {

template <class T>
using LbfgsSolver = Driver<Problem<T>, LbfgsStep>;

/// It needs SumsOfTrial first.
template <class T, class Size = int64_t>
using FitSolver = Driver<Problem<T, Size>, MarquardtStep>;

}  // namespace torchqn::detail::batch
