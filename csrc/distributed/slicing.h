#pragma once

#include <ATen/core/Tensor.h>

#include <algorithm>

#include "distributed/collectives.h"

namespace torchqn::detail {

/// A vector of `total` values, cut into one slice for each rank. Collectives need equal slices, so
/// their buffers are padded; the last ranks' own parts may be shorter, or empty.
class Slicing {
 public:
  Slicing(const Collectives& collectives, int64_t total)
      : collectives_(&collectives),
        total_(total),
        stride_((total + collectives.size() - 1) / collectives.size()) {}

  [[nodiscard]] int64_t total() const { return total_; }
  [[nodiscard]] int64_t begin() const { return std::min(total_, collectives_->rank() * stride_); }
  [[nodiscard]] int64_t length() const { return std::min(stride_, total_ - begin()); }

  [[nodiscard]] at::Tensor new_buffer(const at::Tensor& like) const {
    return like.new_zeros({stride_ * collectives_->size()});
  }
  [[nodiscard]] at::Tensor whole(const at::Tensor& buffer) const {
    return buffer.narrow(0, 0, total_);
  }
  [[nodiscard]] at::Tensor own(const at::Tensor& whole) const {
    return whole.narrow(0, begin(), length());
  }

  /// Fills a buffer with every rank's slice, and returns the whole vector in it.
  at::Tensor all_gather(at::Tensor& buffer, const at::Tensor& slice) const {
    at::Tensor padded = slice.new_zeros({stride_});
    padded.narrow(0, 0, length()).copy_(slice);
    collectives_->all_gather(buffer, padded);
    return whole(buffer);
  }

  /// This rank's slice of the sum of every rank's buffer.
  at::Tensor reduce_scatter(at::Tensor& buffer) const {
    at::Tensor padded = buffer.new_empty({stride_});
    collectives_->reduce_scatter(padded, buffer);
    return padded.narrow(0, 0, length());
  }

 private:
  const Collectives* collectives_;
  int64_t total_;
  int64_t stride_;
};

}  // namespace torchqn::detail
