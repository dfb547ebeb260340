// The pattern of a sparse matrix, and the loops over it. There is no torch in here.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace torchqn::detail {

using Indices = std::vector<int32_t>;
using IndexSpan = std::span<const int32_t>;

/// In compressed rows. The matrix's values are kept elsewhere, in the order of `indices`.
struct Sparsity {
  [[nodiscard]] int32_t height() const { return static_cast<int32_t>(starts.size()) - 1; }
  [[nodiscard]] int64_t size() const { return starts.back(); }
  /// The columns of a row, in rising order.
  [[nodiscard]] IndexSpan operator[](int64_t row) const {
    return {indices.data() + starts[row], indices.data() + starts[row + 1]};
  }
  /// Makes a row of the indices that have been appended since the last.
  void end_row() { starts.push_back(std::ssize(indices)); }

  /// `sources` gets the place in this pattern of each entry of that.
  [[nodiscard]] Sparsity transposed(std::vector<int64_t>* sources = nullptr) const;
  [[nodiscard]] Sparsity united_with(const Sparsity& other) const;

  void multiply(const double* values, const double* vector, double* product) const;
  void add_transposed_product(const double* values, const double* vector, double* sum) const;
  /// g'Mg for each row g. M is symmetric, and given on the pattern of an upper triangle. It is NaN
  /// for a row that needs any other entry.
  void quadratic_forms(const double* values, const Sparsity& upper, const double* matrix,
                       double* forms) const;

  bool operator==(const Sparsity&) const = default;

  int32_t width = 0;
  std::vector<int64_t> starts = {0};
  Indices indices = {};
};

/// Divides some sets of numbers below `limit` into colours, such that no two sets of a colour meet.
/// It is greedy, and takes the largest first. An empty set gets no colour.
std::vector<Indices> disjoint_colours(const std::vector<IndexSpan>& sets, int32_t limit);

}  // namespace torchqn::detail
