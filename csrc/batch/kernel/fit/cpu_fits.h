#pragma once

#include "batch/kernel/round.h"

namespace torchqn::detail::batch {

/// Runs some items of a round of Levenberg-Marquardt on this thread.
void advance_fits(const Round& round, int64_t first, int64_t last);

}  // namespace torchqn::detail::batch
