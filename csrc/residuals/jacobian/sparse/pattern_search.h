// Finds which outputs of a linear map depend on which inputs. There is no torch in here.
#pragma once

#include <functional>
#include <optional>

#include "residuals/jacobian/sparse/sparsity.h"

namespace torchqn::detail {

struct PatternSearch {
  struct Found {
    /// For each input, the outputs that depend on it.
    Sparsity outputs;
    /// Those that depend on far more inputs than the others, and have been left out.
    Indices dense_outputs;
  };
  /// Empty if it would pass a limit.
  [[nodiscard]] std::optional<Found> run() const;

  /// Maps a vector that is zero but for some inputs. Its result lasts until the next call.
  std::function<const double*(const Indices& inputs)> probe;
  /// The first input of each tensor, and then the number of all.
  Indices tensor_starts;
  int32_t outputs;
  bool sets_aside_dense_outputs;
  int64_t most_probes;
  int64_t most_entries;
};

}  // namespace torchqn::detail
