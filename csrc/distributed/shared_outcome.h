#pragma once

#include <array>
#include <exception>

#include "distributed/readback.h"

namespace torchqn::detail {

/// Runs the user's code and holds back its exception until the next all-reduce has told the other
/// ranks, which would otherwise wait for ever.
class SharedOutcome {
 public:
  template <class Body>
  SharedOutcome(const Collectives& collectives, const char* what, const Body& body) : what_(what) {
    try {
      body();
    } catch (...) {
      if (!collectives.is_distributed()) {
        throw;
      }
      error_ = std::current_exception();
      failed_rank_[0] = static_cast<double>(collectives.rank());
    }
  }

  void request(Readback& readback) { readback.add_flags(failed_rank_); }

  /// After the fetch: throws on every rank if the body threw on any.
  void check() const {
    if (error_) {
      std::rethrow_exception(error_);
    }
    TORCH_CHECK(failed_rank_[0] < 0, what_, " raised an exception on rank ", failed_rank_[0],
                "; the parameters are at the last accepted point");
  }

 private:
  const char* what_;
  std::exception_ptr error_;
  std::array<double, 1> failed_rank_ = {-1};
};

}  // namespace torchqn::detail
