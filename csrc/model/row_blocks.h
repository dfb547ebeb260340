#pragma once

#include <vector>

#include "vectors/state_archive.h"

namespace torchqn::detail {

/// How many columns of rows of this length are mixed at once.
int64_t columns_of_block(int64_t length, at::Device device);

/// Long vectors as the rows of a few matrices, which are allocated as they are needed. A block of
/// their columns then takes few copies, and the portable operators few calls.
class RowBlocks {
 public:
  explicit RowBlocks(const VectorSpace& space) : space_(space) {}

  /// Frees them all. There will never be more than `most`.
  void reset(int64_t most, at::ScalarType dtype);

  [[nodiscard]] int64_t most() const { return most_; }
  [[nodiscard]] at::ScalarType dtype() const { return dtype_; }
  [[nodiscard]] TensorList first(int64_t count) const { return TensorList(rows_).slice(0, count); }
  /// Allocates the row, and all before it, if need be.
  const Tensor& at(int64_t index);

  /// Replaces the first rows by `mixing` times the rows, in place. Returns this rank's share of
  /// the inner products of the new rows, as they were rounded, in float64.
  Tensor mix(const Tensor& mixing);

 private:
  [[nodiscard]] int64_t rows_of_next_chunk() const;
  /// Calls `body(part of a chunk, its first row)` for some columns of the first rows.
  template <class Body>
  void for_parts(int64_t rows, int64_t first_column, int64_t columns, const Body& body) const;

  const VectorSpace& space_;
  int64_t most_ = 0;
  at::ScalarType dtype_ = at::kFloat;
  std::vector<Tensor> chunks_;
  std::vector<Tensor> rows_;
};

}  // namespace torchqn::detail
