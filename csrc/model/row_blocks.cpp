#include "model/row_blocks.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/mm.h>
#include <ATen/ops/zeros.h>

#include <algorithm>

#include "ops/full_precision.h"
#include "ops/portable/row_matrices.h"

namespace torchqn::detail {
namespace {

constexpr int64_t kRowsOfChunk = 32;

/// A length that starts each row on a cache line, and rows that are read side by side in different
/// sets of the cache.
int64_t padded(int64_t length) {
  constexpr int64_t kLine = 32;
  return (((length + kLine - 1) / kLine) | 1) * kLine;
}

}  // namespace

int64_t columns_of_block(int64_t length, at::Device device) {
  // On the CPU a block stays in the cache. On a device each block takes some thirty launches, so
  // there are few, and their buffers take about 8% as much memory as the rows.
  constexpr int64_t kMostBlocks = 32;
  return std::min(length, device.is_cpu()
                              ? 1024
                              : std::max<int64_t>(16384, (length + kMostBlocks - 1) / kMostBlocks));
}

void RowBlocks::reset(int64_t most, at::ScalarType dtype) {
  most_ = most;
  dtype_ = dtype;
  chunks_.clear();
  rows_.clear();
}

int64_t RowBlocks::rows_of_next_chunk() const {
  const int64_t held = std::ssize(rows_);
  if (!ops::wants_matrices(space_.device())) {
    // Small at first, since a run may be short and a row gigabytes long.
    return std::min({std::max<int64_t>(held, 2), kRowsOfChunk, most_ - held});
  }
  // The portable operators make a few calls for each chunk, which one this large is worth.
  constexpr int64_t kMostBytes = int64_t{1} << 31U;
  const auto row_bytes =
      static_cast<int64_t>(padded(space_.shape().local_size) * c10::elementSize(dtype_));
  return std::min(
      {std::max<int64_t>(kMostBytes / row_bytes, 1), ops::kMostMatrixRows, most_ - held});
}

const Tensor& RowBlocks::at(int64_t index) {
  while (index >= std::ssize(rows_) && index < most_) {
    const int64_t length = space_.shape().local_size;
    const Tensor chunk = space_.new_rows(rows_of_next_chunk(), padded(length), dtype_);
    // The portable operators read the unused rows too.
    chunks_.push_back(
        (ops::wants_matrices(space_.device()) ? chunk.zero_() : chunk).narrow(1, 0, length));
    std::ranges::move(chunks_.back().unbind(), std::back_inserter(rows_));
  }
  return rows_.at(index);
}

template <class Body>
void RowBlocks::for_parts(int64_t rows, int64_t first_column, int64_t columns,
                          const Body& body) const {
  int64_t done = 0;
  for (auto chunk = chunks_.begin(); done < rows; done += (chunk++)->size(0)) {
    body(chunk->slice(0, 0, rows - done).narrow(1, first_column, columns), done);
  }
}

Tensor RowBlocks::mix(const Tensor& mixing) {
  const ops::FullPrecision full_precision;
  const int64_t kept = mixing.size(0);
  const int64_t count = mixing.size(1);
  const int64_t length = space_.shape().local_size;
  const int64_t block = columns_of_block(length, space_.device());
  const Tensor weights = mixing.to(space_.options());
  const Tensor old_block = at::empty({count, block}, space_.options());
  const Tensor new_block = at::empty({kept, block}, space_.options());
  const Tensor wide_block = new_block.to(space_.wide_options());
  const Tensor gram = at::zeros({kept, kept}, space_.wide_options());
  for (int64_t first = 0; first < length; first += block) {
    const int64_t columns = std::min(block, length - first);
    const Tensor from = old_block.narrow(1, 0, columns);
    Tensor to = new_block.narrow(1, 0, columns);
    const Tensor wide = wide_block.narrow(1, 0, columns);
    for_parts(count, first, columns, [&](const Tensor& part, int64_t row) {
      from.narrow(0, row, part.size(0)).copy_(part);
    });
    at::mm_out(to, weights, from);
    for_parts(kept, first, columns, [&](const Tensor& part, int64_t row) {
      wide.narrow(0, row, part.size(0)).copy_(part.copy_(to.narrow(0, row, part.size(0))));
    });
    gram.addmm_(wide, wide.t());
  }
  return gram;
}

}  // namespace torchqn::detail
