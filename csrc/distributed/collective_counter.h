#pragma once

#include <algorithm>
#include <optional>

#include "distributed/collectives.h"

namespace torchqn::detail {

/// Counts the collectives that a function of the user's makes on the optimizer's ranks. A call that
/// fails short of its usual number has left the other ranks waiting in one, and a collective of
/// ours would be taken for that: Gloo then aborts the process, and NCCL mixes the data.
class CollectiveCounter {
 public:
  explicit CollectiveCounter(const Collectives& collectives) : collectives_(collectives) {}

  template <class Body>
  void watch(const Body& body) {
    start_ = collectives_.count();
    body();
    if (start_) {
      // It keeps the smaller count of the last two calls, because DDP makes a few more in its
      // second.
      usual_ = std::min(made(), last_.value_or(made()));
      last_ = made();
    }
  }

  /// Since the last call began.
  [[nodiscard]] uint64_t made() const {
    return start_ ? collectives_.count().value_or(*start_) - *start_ : 0;
  }
  /// Empty until a call has succeeded.
  [[nodiscard]] std::optional<uint64_t> usual() const { return start_ ? usual_ : 0; }
  void abandon() const { collectives_.abandon(start_.value_or(0)); }

 private:
  const Collectives& collectives_;
  std::optional<uint64_t> start_;
  std::optional<uint64_t> last_;
  std::optional<uint64_t> usual_;
};

}  // namespace torchqn::detail
