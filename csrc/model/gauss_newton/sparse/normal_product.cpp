// Row j of J'J is the sum of those rows of J that have an entry in column j, each times that entry.
// It is added up in one dense vector (Gustavson 1978).
#include "model/gauss_newton/sparse/normal_product.h"

#include <algorithm>
#include <utility>

namespace torchqn::detail {
namespace {

Indices dense_rows_of(const Sparsity& jacobian) {
  // Each costs a solve in every factorisation. A shorter one adds only a small dense block.
  constexpr size_t kMostRows = 100;
  Indices rows;
  for (size_t least = 256;; least *= 2) {
    rows.clear();
    for (int32_t row = 0; row < jacobian.height(); ++row) {
      if (jacobian[row].size() > least) {
        rows.push_back(row);
      }
    }
    if (rows.size() <= kMostRows) {
      return rows;
    }
  }
}

}  // namespace

NormalProduct::NormalProduct(std::shared_ptr<const Sparsity> jacobian, double most_entries)
    : jacobian_(std::move(jacobian)), dense_rows_(dense_rows_of(*jacobian_)) {
  std::vector<int64_t> places;
  columns_ = jacobian_->transposed(&places);
  tails_.reserve(places.size());
  for (size_t i = 0; i < places.size(); ++i) {
    const int32_t row = columns_.indices[i];
    const bool is_dense = std::ranges::binary_search(dense_rows_, row);
    tails_.push_back(
        {.begin = places[i], .end = is_dense ? places[i] : jacobian_->starts[row + 1]});
  }
  find_pattern(most_entries);
}

void NormalProduct::find_pattern(double most_entries) {
  const int32_t size = jacobian_->width;
  upper_.width = size;
  Indices seen_in(size, -1);
  Indices row;
  for (int32_t j = 0; j < size; ++j) {
    // The values of a point or a pose have the same rows of J, and so the same neighbours.
    if (row.size() > 1 && row[1] == j && std::ranges::equal(columns_[j], columns_[j - 1])) {
      row.erase(row.begin());
    } else {
      row = {j};
      seen_in[j] = j;
      for (int64_t i = columns_.starts[j]; i < columns_.starts[j + 1]; ++i) {
        for (int64_t entry = tails_[i].begin; entry < tails_[i].end; ++entry) {
          if (const int32_t k = jacobian_->indices[entry]; std::exchange(seen_in[k], j) != j) {
            row.push_back(k);
          }
        }
      }
      std::ranges::sort(row);
    }
    upper_.indices.insert(upper_.indices.end(), row.begin(), row.end());
    upper_.end_row();
    if (static_cast<double>(upper_.size()) > most_entries) {
      upper_ = {};
      return;
    }
  }
}

void NormalProduct::compute(const double* values, double* products) const {
  std::vector<double> sums(upper_.width);
  const int32_t* indices = jacobian_->indices.data();
  for (int32_t j = 0; j < upper_.height(); ++j) {
    for (int64_t i = columns_.starts[j]; i < columns_.starts[j + 1]; ++i) {
      const auto [begin, end] = tails_[i];
      const double factor = values[begin];
      for (int64_t entry = begin; entry < end; ++entry) {
        sums[indices[entry]] += factor * values[entry];
      }
    }
    for (const int32_t k : upper_[j]) {
      *products++ = std::exchange(sums[k], 0);
    }
  }
}

}  // namespace torchqn::detail
