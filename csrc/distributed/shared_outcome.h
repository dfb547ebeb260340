#pragma once

#include <array>
#include <exception>

#include "distributed/collective_counter.h"
#include "distributed/readback.h"
#include "distributed/refusal.h"

namespace torchqn::detail {

/// Runs the user's code and holds back its exception until the next all-reduce has told the other
/// ranks, which would otherwise wait for ever.
class SharedOutcome {
 public:
  template <class Body>
  SharedOutcome(const Collectives& collectives, const char* what, const Body& body) : what_(what) {
    try {
      body();
    } catch (const Refusal&) {
      facts_[kIsRefusal] = 1;
      hold_back(collectives);
    } catch (...) {
      hold_back(collectives);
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
      readback.add_flags(facts_).fetch();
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
    if (facts_[kIsRefusal] != 0) {
      refuse<c10::Error>(what_, " was refused on rank ", facts_[kFailedRank],
                         ", whose error has the cause");
    }
    TORCH_CHECK(facts_[kFailedRank] < 0, what_, " raised an exception on rank ",
                facts_[kFailedRank], "; the parameters are at the last accepted point");
  }

 private:
  enum Fact : std::uint8_t { kFailedRank, kIsRefusal };

  /// For the exception that is being handled.
  void hold_back(const Collectives& collectives) {
    error_ = std::current_exception();
    if (!collectives.is_distributed()) {
      std::rethrow_exception(error_);
    }
    facts_[kFailedRank] = static_cast<double>(collectives.rank());
  }

  const char* what_;
  std::exception_ptr error_;
  std::array<double, 2> facts_ = {-1, 0};
};

}  // namespace torchqn::detail
