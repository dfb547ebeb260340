// How a sparse Jacobian is read from a few products. There is no torch in here.
#pragma once

#include "residuals/jacobian/sparse/sparsity.h"

namespace torchqn::detail {

/// Columns that share no row have one colour, and the product of J with their sum holds each of
/// their entries on its own (Curtis, Powell and Reid 1974). The same goes for rows and J'.
///
/// A *tuple* is some neighbouring columns that are taken together, such as the values of one pose.
struct ColourPlan {
  /// `tuples` has those of each row. The `reverse_rows` are read from products with J'.
  ColourPlan(Indices tuple_starts, Sparsity tuples, Indices reverse_rows);

  /// J, from the products for each colour end to end, and with a factor on each row. It leaves out
  /// the tuples that are zero, so that its pattern does not depend on where the search was made.
  Sparsity expand(const double* forward, const double* reverse, const double* factors,
                  double* values) const;

  /// The first column of each, and then the number of all.
  Indices tuple_starts;
  Sparsity tuples;
  Indices reverse_rows;
  /// The most that J can have.
  int64_t entries = 0;
  std::vector<Indices> column_colours;
  std::vector<Indices> row_colours;
};

}  // namespace torchqn::detail
