#pragma once

#include <c10/core/Device.h>

#include <functional>

#include "batch/kernel/round.h"

namespace torchqn::detail::batch {

/// Where the problems' state lives, and what runs their rounds.
struct Engine {
  c10::Device home;
  /// Whether the same entries of neighbouring problems lie side by side, as a GPU reads them.
  bool is_interleaved;
  std::function<void(const Round&)> run;
};

/// A device without a kernel gets the CPU's. Points, losses and derivatives then travel.
Engine engine_for(c10::Device device);

/// What a problem needs while it runs.
struct SlotSize {
  int64_t state_bytes;
  int64_t numbers;
  int64_t vectors;
};
SlotSize slot_size(const Rules& rules, int64_t size);

}  // namespace torchqn::detail::batch
