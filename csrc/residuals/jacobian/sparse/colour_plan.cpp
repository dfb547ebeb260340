#include "residuals/jacobian/sparse/colour_plan.h"

#include <algorithm>

namespace torchqn::detail {
namespace {

/// For each member, where the product of its colour begins. It is -1 without a colour.
std::vector<int64_t> product_offsets(const std::vector<Indices>& colours, int32_t members,
                                     int64_t length) {
  std::vector<int64_t> offsets(members, -1);
  for (int64_t colour = 0; colour < std::ssize(colours); ++colour) {
    for (const int32_t member : colours[colour]) {
      offsets[member] = colour * length;
    }
  }
  return offsets;
}

}  // namespace

ColourPlan::ColourPlan(Indices tuple_starts, Sparsity tuples, Indices reverse_rows)
    : tuple_starts(std::move(tuple_starts)),
      tuples(std::move(tuples)),
      reverse_rows(std::move(reverse_rows)) {
  const Sparsity& all = this->tuples;
  const Indices& starts = this->tuple_starts;
  std::vector<IndexSpan> of_reverse(all.height());
  for (const int32_t row : this->reverse_rows) {
    of_reverse[row] = all[row];
  }
  row_colours = disjoint_colours(of_reverse, all.width);

  Sparsity forward = {.width = all.width};
  for (int32_t row = 0; row < all.height(); ++row) {
    if (of_reverse[row].empty()) {
      forward.indices.insert(forward.indices.end(), all[row].begin(), all[row].end());
    }
    forward.end_row();
    for (const int32_t tuple : all[row]) {
      entries += starts[tuple + 1] - starts[tuple];
    }
  }
  const Sparsity rows = forward.transposed();
  std::vector<IndexSpan> of_columns;
  for (int32_t tuple = 0; tuple < all.width; ++tuple) {
    of_columns.resize(starts[tuple + 1], rows[tuple]);
  }
  column_colours = disjoint_colours(of_columns, all.height());
}

Sparsity ColourPlan::expand(const double* forward, const double* reverse, const double* factors,
                            double* values) const {
  const int32_t height = tuples.height();
  const int32_t width = tuple_starts.back();
  const std::vector<int64_t> of_column = product_offsets(column_colours, width, height);
  const std::vector<int64_t> of_row = product_offsets(row_colours, height, width);
  Sparsity found = {.width = width, .indices = Indices(entries)};
  found.starts.reserve(height + 1);
  int64_t count = 0;
  for (int32_t row = 0; row < height; ++row) {
    for (const int32_t tuple : tuples[row]) {
      const int64_t before = count;
      bool is_zero = true;
      for (int32_t column = tuple_starts[tuple]; column < tuple_starts[tuple + 1]; ++column) {
        const double entry =
            of_row[row] < 0 ? forward[of_column[column] + row] : reverse[of_row[row] + column];
        is_zero &= entry == 0;
        found.indices[count] = column;
        values[count++] = factors[row] == 0 ? 0 : entry * factors[row];
      }
      count = is_zero ? before : count;
    }
    found.starts.push_back(count);
  }
  found.indices.resize(count);
  return found;
}

}  // namespace torchqn::detail
