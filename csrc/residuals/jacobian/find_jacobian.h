#pragma once

#include <torchqn/report.h>

#include "residuals/jacobian/columns/column_jacobian.h"
#include "residuals/jacobian/detour.h"
#include "residuals/jacobian/forms/factored_jacobian.h"
#include "residuals/jacobian/layers/owners.h"
#include "residuals/jacobian/sparse/sparse_finder.h"

namespace torchqn::detail {

/// Any tensors with a graph, as rows of a Jacobian.
struct RowSource {
  std::vector<Tensor> blocks;
  /// A factor on each row, for the blocks end to end, in the wide dtype.
  Tensor factors;
  /// Of all parameters' values, those whose columns are to be zero. Undefined if there are none.
  Tensor held = {};
  /// Gives the whole matrix, if it can, where each row would take a pass. It may be empty.
  std::function<Tensor()> instead_of_rows = {};
};

struct FoundJacobian {
  std::shared_ptr<const Jacobian> jacobian;
  /// For each parameter.
  std::vector<JacobianMethod> methods;
  /// Whether the model has layers. That depends on its graph, and not on the methods.
  bool is_network = false;
  std::optional<Detour> detour;
};

/// From the whole matrix. `is_used(i)` says whether the residuals depend on parameter i.
FoundJacobian found_as_matrix(const Tensor& matrix, JacobianMethod method, size_t parameters,
                              const std::function<bool(size_t)>& is_used);

/// Finds Jacobians, and remembers the owners of each block for as long as its graph keeps its
/// shape. What it remembers changes no result.
class JacobianFinder {
 public:
  /// When to do without the rows of J, and give its products alone. That needs a graph with second
  /// derivatives.
  enum class Products : std::uint8_t { Never, IfRowsDoNotFit, IfRowsAreSlow };

  /// Each part is counted in `memory` before it is formed, and is checked against autograd.
  /// `poll()` is called during long work.
  FoundJacobian find(const RowSource& source, const Leaves& leaves, MemoryLimit memory,
                     const std::function<void()>& poll, Products products = Products::Never);

  /// Each column of the next takes a few calls, which beyond this many cost more than the rules do.
  static constexpr int64_t kMostColumns = 32;
  /// For a model of a few values that are broadcast over its points. Empty for any other.
  std::optional<FoundJacobian> find_by_columns(const RowSource& source, const Leaves& leaves,
                                               MemoryLimit memory);

  /// For residuals that each depend on a few of the values. Empty for any others, unless it
  /// `is_required`, and for a graph that does not allow it.
  std::optional<FoundJacobian> find_sparse(const RowSource& source, const Leaves& leaves,
                                           MemoryLimit memory, const std::function<void()>& poll,
                                           bool is_required);

  struct Remembered {
    std::vector<int64_t> shapes;
    Plan plan;
  };

 private:
  ColumnFinder columns_;
  SparseFinder sparse_;
  /// For each block, with and without a limit on the passes.
  std::vector<Remembered> within_limit_;
  std::vector<Remembered> without_limit_;
};

}  // namespace torchqn::detail
