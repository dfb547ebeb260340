#pragma once

#include <algorithm>
#include <vector>

#include "vectors/layout.h"

namespace torchqn::detail {

/// The groups' values of `lr`.
class Rates {
 public:
  Rates() = default;
  explicit Rates(std::vector<double> of_groups) : of_groups_(std::move(of_groups)) {}

  [[nodiscard]] double smallest() const { return std::ranges::min(of_groups_); }
  [[nodiscard]] double largest() const { return std::ranges::max(of_groups_); }
  [[nodiscard]] bool differ() const { return smallest() != largest(); }

  /// A direction that, times the largest rate, moves each group at its own.
  [[nodiscard]] Tensor share(const Layout& layout, const Tensor& direction) const {
    Tensor shared = direction.clone();
    layout.for_runs([&](const Span& span) { return of_groups_[layout.group_of(span)]; },
                    [&](int64_t offset, int64_t length, double rate) {
                      shared.narrow(0, offset, length).mul_(rate / largest());
                    });
    return shared;
  }

 private:
  std::vector<double> of_groups_;
};

}  // namespace torchqn::detail
