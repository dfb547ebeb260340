#pragma once

#include <c10/core/Device.h>

#include <functional>

#include "batch/round.h"

namespace torchqn::detail::batch {

/// Where the problems' state lives, and what runs their rounds.
struct Engine {
  c10::Device home;
  /// Whether the same entries of neighbouring problems lie side by side, as a GPU reads them.
  bool is_interleaved;
  std::function<void(const Round&)> run;
};

/// A device without a kernel gets the CPU's. Only points, losses and gradients then travel.
Engine engine_for(c10::Device device);

/// The size of what a problem keeps besides its vectors.
int64_t state_bytes();

}  // namespace torchqn::detail::batch
