#pragma once

#include <ATen/core/Tensor.h>

#include <memory>

namespace torchqn::detail {

/// All the communication that torchqn does. This base class is one process on its own.
class Collectives {
 public:
  Collectives() = default;
  Collectives(const Collectives&) = delete;
  Collectives& operator=(const Collectives&) = delete;
  virtual ~Collectives() = default;

  [[nodiscard]] virtual int64_t rank() const { return 0; }
  [[nodiscard]] virtual int64_t size() const { return 1; }
  /// Equal for two objects that stand for the same ranks.
  [[nodiscard]] virtual const void* identity() const { return nullptr; }

  /// Sums in place.
  virtual void all_reduce(at::Tensor& /*values*/) const {}
  /// Copies rank 0's values to the others.
  virtual void broadcast(at::Tensor& /*values*/) const {}
  /// `whole` becomes every rank's `slice`, in order.
  virtual void all_gather(at::Tensor& whole, at::Tensor& slice) const { whole.copy_(slice); }
  /// `slice` becomes this rank's part of the sum of every rank's `whole`.
  virtual void reduce_scatter(at::Tensor& slice, at::Tensor& whole) const { slice.copy_(whole); }

  [[nodiscard]] bool is_distributed() const { return size() > 1; }
};

}  // namespace torchqn::detail
