#pragma once

#include <cstdint>

namespace torchqn {

/// The loss scale for float16 closures, with the defaults of Python's `torch.amp.GradScaler`.
///
/// A closure either returns its loss and leaves the rest to the optimizer, or calls
/// `(loss * scaler->scale).backward()` and returns the unscaled loss. The optimizer unscales every
/// gradient, and is the one that changes `scale`.
struct GradScaler {
  /// What the loss is multiplied by before it is differentiated.
  double scale = 65536;
  /// The scale is multiplied by this when it grows.
  double growth_factor = 2;
  /// The scale is multiplied by this after an overflow.
  double backoff_factor = 0.5;
  /// The scale grows after this many iterations with no overflow.
  int64_t growth_interval = 2000;
};

}  // namespace torchqn
