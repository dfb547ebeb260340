#include "residuals/jacobian/sparse/sparsity.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>

namespace torchqn::detail {

Sparsity Sparsity::transposed(std::vector<int64_t>* sources) const {
  Sparsity other = {
      .width = height(), .starts = std::vector<int64_t>(width + 1), .indices = Indices(size())};
  for (const int32_t column : indices) {
    ++other.starts[column + 1];
  }
  std::partial_sum(other.starts.begin(), other.starts.end(), other.starts.begin());
  std::vector<int64_t> next = other.starts;
  if (sources != nullptr) {
    sources->resize(size());
  }
  for (int32_t row = 0; row < height(); ++row) {
    for (int64_t entry = starts[row]; entry < starts[row + 1]; ++entry) {
      const int64_t place = next[indices[entry]]++;
      other.indices[place] = row;
      if (sources != nullptr) {
        (*sources)[place] = entry;
      }
    }
  }
  return other;
}

Sparsity Sparsity::united_with(const Sparsity& other) const {
  Sparsity both = {.width = width};
  for (int32_t row = 0; row < height(); ++row) {
    std::ranges::set_union((*this)[row], other[row], std::back_inserter(both.indices));
    both.end_row();
  }
  return both;
}

void Sparsity::multiply(const double* values, const double* vector, double* product) const {
  for (int32_t row = 0; row < height(); ++row) {
    double sum = 0;
    for (int64_t entry = starts[row]; entry < starts[row + 1]; ++entry) {
      sum += values[entry] * vector[indices[entry]];
    }
    product[row] = sum;
  }
}

void Sparsity::add_transposed_product(const double* values, const double* vector,
                                      double* sum) const {
  for (int32_t row = 0; row < height(); ++row) {
    const double factor = vector[row];
    for (int64_t entry = starts[row]; entry < starts[row + 1]; ++entry) {
      sum[indices[entry]] += values[entry] * factor;
    }
  }
}

void Sparsity::quadratic_forms(const double* values, const Sparsity& upper, const double* matrix,
                               double* forms) const {
  for (int32_t row = 0; row < height(); ++row) {
    double sum = 0;
    for (int64_t first = starts[row]; first < starts[row + 1] && !std::isnan(sum); ++first) {
      const IndexSpan known = upper[indices[first]];
      for (int64_t second = first; second < starts[row + 1]; ++second) {
        const auto found = std::ranges::lower_bound(known, indices[second]);
        const double entry = found != known.end() && *found == indices[second]
                                 ? matrix[&*found - upper.indices.data()]
                                 : NAN;
        sum += (first == second ? 1 : 2) * values[first] * values[second] * entry;
      }
    }
    forms[row] = sum;
  }
}

std::vector<Indices> disjoint_colours(const std::vector<IndexSpan>& sets, int32_t limit) {
  Indices left(sets.size());
  std::iota(left.begin(), left.end(), 0);
  std::erase_if(left, [&](int32_t set) { return sets[set].empty(); });
  std::ranges::stable_sort(left, std::greater(), [&](int32_t set) { return sets[set].size(); });
  std::vector<Indices> colours;
  // Each round hands out 64 colours. A number's bits say which of them have taken it.
  while (!left.empty()) {
    const size_t first = colours.size();
    std::vector<uint64_t> taken(limit);
    Indices later;
    for (const int32_t set : left) {
      uint64_t forbidden = 0;
      for (const int32_t number : sets[set]) {
        forbidden |= taken[number];
      }
      const int bit = std::countr_one(forbidden);
      if (bit == 64) {
        later.push_back(set);
        continue;
      }
      for (const int32_t number : sets[set]) {
        taken[number] |= uint64_t{1} << bit;
      }
      colours.resize(std::max(colours.size(), first + bit + 1));
      colours[first + bit].push_back(set);
    }
    left = std::move(later);
  }
  return colours;
}

}  // namespace torchqn::detail
