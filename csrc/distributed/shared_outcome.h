#pragma once

#include <array>
#include <exception>

#include "distributed/collective_counter.h"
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

  /// For code that may communicate. If it fails and `can_rejoin()` is false, the exception is not
  /// held back.
  template <class Body, class CanRejoin>
  SharedOutcome(const Collectives& collectives, const char* what, CollectiveCounter& counter,
                const Body& body, const CanRejoin& can_rejoin)
      : SharedOutcome(collectives, what, [&] { counter.watch(body); }) {
    if (error_ && !can_rejoin()) {
      counter.abandon();
      std::rethrow_exception(error_);
    }
  }

  /// Has `add` add to a readback, and fetches that. Throws on every rank if the body threw on any.
  template <class Add>
  void share(Readback readback, const Add& add) {
    try {
      add(readback);
      readback.add_flags(failed_rank_).fetch();
    } catch (...) {
      // A lost connection must not hide its cause.
      if (!error_) {
        throw;
      }
    }
    check();
  }

  /// Without `share`, it throws only on the rank where the body did.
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
