// torch::serialize archives. Their header is slow to compile, so only archive.cpp includes it.
#pragma once

#include <torch/optim/optimizer.h>

#include <vector>

#include "checkpoint/snapshot.h"

namespace torchqn::detail {

struct SavedOptimizer {
  Snapshot state;
  /// Each group's options, and as "params" its number of tensors.
  std::vector<Fields> groups;
};

void write_archive(torch::serialize::OutputArchive& archive, const SavedOptimizer& saved);

/// Throws if the archive has more parameters or groups than these.
SavedOptimizer read_archive(torch::serialize::InputArchive& archive, size_t parameters,
                            size_t groups);

}  // namespace torchqn::detail
