#pragma once

#include "ops/anywhere.h"

namespace torchqn::detail::batch {

/// Four sums that run side by side: in vector registers on a CPU, and in one thread of a GPU. Their
/// number does not follow the registers' width, so that every processor gives the same bits.
class FourLanes {
 public:
  static constexpr int kCount = 4;

  template <class A, class B>
  TORCHQN_ANYWHERE void add_products(const A* a, const B* b) {
#ifdef __CUDACC__
    for (int lane = 0; lane < kCount; ++lane) {
      sums_[lane] += static_cast<double>(a[lane]) * b[lane];
    }
#else
    sums_ += Wide{a[0], a[1], a[2], a[3]} * Wide{b[0], b[1], b[2], b[3]};
#endif
  }

  [[nodiscard]] TORCHQN_ANYWHERE double total() const {
    return (sums_[0] + sums_[2]) + (sums_[1] + sums_[3]);
  }

 private:
#ifdef __CUDACC__
  using Wide = double[kCount];
#else
  using Wide = double __attribute__((vector_size(kCount * sizeof(double))));
#endif

  Wide sums_ = {};
};

}  // namespace torchqn::detail::batch
