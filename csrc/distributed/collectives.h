#pragma once

#include <ATen/core/Tensor.h>

#include <memory>
#include <optional>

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

  /// How many collectives anyone has started on these ranks, if the back end counts them.
  [[nodiscard]] virtual std::optional<uint64_t> count() const { return std::nullopt; }
  /// For a rank that has failed where the others may be waiting in a collective of the user's.
  /// Unless they all fail too, since the same `count()`, it breaks the connections to release them.
  virtual void abandon(uint64_t /*since*/) const {}

  [[nodiscard]] bool is_distributed() const { return size() > 1; }
};

}  // namespace torchqn::detail
