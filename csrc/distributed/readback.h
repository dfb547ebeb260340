#pragma once

#include <ATen/core/Tensor.h>
#include <c10/util/SmallVector.h>

#include <cstdint>
#include <span>

#include "distributed/collectives.h"

namespace torchqn::detail {

/// How the ranks' values of a number become the one that they all use.
enum class Merge : std::uint8_t { Sum, Mean, Max };

/// Brings the results of several operators to the host, with one wait for the device and one
/// all-reduce. A decision that all ranks must share rests on numbers that came through here, or
/// that were computed from such numbers alone.
class Readback {
 public:
  /// `counts` is false on a rank whose part of the vectors is a copy of another rank's.
  Readback(const Collectives& collectives, at::Device device, bool counts = true)
      : collectives_(collectives), device_(device), counts_(counts) {}

  /// Has `fetch` write the elements of `values` to `into`. The last `maxima` are merged as maxima.
  Readback& add(const at::Tensor& values, double* into, Merge merge, int64_t maxima = 0);

  /// Has `fetch` replace numbers that are already on the host by their maxima over the ranks.
  Readback& add_flags(std::span<double> flags);

  void fetch();

 private:
  struct Request {
    at::Tensor values;
    double* into;
    Merge merge;
    int64_t maxima;
  };

  [[nodiscard]] at::Tensor values_of_all_ranks() const;

  const Collectives& collectives_;
  at::Device device_;
  bool counts_;
  c10::SmallVector<Request, 6> requests_;
};

}  // namespace torchqn::detail
