// A linear layer multiplies by W.T, and matmul reshapes and expands its operands before it calls
// bmm. Taken as a computed weight, such a view would send whole rows through the chain rule.
// Following it back to W keeps the factors, which a transposition only exchanges.
#include "residuals/jacobian/rules/views.h"

#include <numeric>

#include "graph/saved_fields.h"

namespace torchqn::detail {
namespace {

/// For each dimension of a node's output, the operand's dimension. Empty unless it transposes.
std::optional<std::vector<int64_t>> permutation_at(const Edge& edge, int64_t dimensions) {
  std::vector<int64_t> order(dimensions);
  std::iota(order.begin(), order.end(), 0);
  const auto wrapped = [&](int64_t dim) { return dim < 0 ? dim + dimensions : dim; };
  const std::string kind = operation_of(*edge.function);
  if (kind == "T") {
    std::ranges::reverse(order);
  } else if (kind == "Transpose" && dimensions > 0) {
    std::swap(order[wrapped(TORCHQN_SAVED(struct TransposeBackward0, edge, dim0).toInt())],
              order[wrapped(TORCHQN_SAVED(struct TransposeBackward0, edge, dim1).toInt())]);
  } else if (kind == "Permute") {
    std::ranges::transform(integers_of(TORCHQN_SAVED(struct PermuteBackward0, edge, dims)),
                           order.begin(), wrapped);
  } else {
    return std::nullopt;
  }
  return order;
}

/// Takes in one node, if the values keep their order through it or the matrices are transposed.
bool follow(Source& source, int64_t& height, int64_t& width) try {
  const Node& node = *source.edge.function;
  const Edge operand = only_operand(node);
  if (!operand.is_valid() ||
      c10::isComplexType(dtype_at(operand)) != c10::isComplexType(dtype_at(source.edge))) {
    return false;
  }
  std::vector<int64_t> shape = shape_at(source.edge);
  if (const auto permutation = permutation_at(source.edge, std::ssize(shape))) {
    // Dimensions of length 1 can go anywhere.
    std::vector<int64_t> order;
    for (size_t dim = 0; dim < shape.size(); ++dim) {
      if (shape[dim] != 1) {
        order.push_back((*permutation)[dim]);
      }
    }
    std::erase(shape, 1);
    if (!std::ranges::is_sorted(order)) {
      std::swap(order[order.size() - 2], order.back());
      if (!std::ranges::is_sorted(order) || shape[shape.size() - 2] != height ||
          shape.back() != width) {
        return false;
      }
      std::swap(height, width);
      source.is_transposed = !source.is_transposed;
    }
  } else if (!is(node, Kind::View)) {
    return false;
  } else if (size_at(operand) != size_at(source.edge)) {
    std::vector<int64_t> repeated = shape_at(operand);
    repeated.erase(repeated.begin(),
                   std::ranges::find_if(repeated, [](int64_t length) { return length != 1; }));
    if (size_at(operand) != height * width ||
        !std::equal(repeated.rbegin(), repeated.rend(), shape.rbegin())) {
      return false;
    }
    source.batch = 1;
  }
  source.edge = operand;
  return true;
} catch (const UnknownNode&) {
  return false;
}

}  // namespace

Source source_of(const Edge& edge, int64_t batch, int64_t height, int64_t width) {
  Source source = {.edge = edge, .is_transposed = false, .batch = batch};
  for (bool can_go_on = true; can_go_on;) {
    can_go_on = follow(source, height, width);
  }
  // A single row or column can be read either way, and is best taken as the source has it.
  if (std::min(height, width) == 1 && height != width &&
      shape_at(source.edge) == std::vector{width, height}) {
    source.is_transposed = !source.is_transposed;
  }
  return source;
}

}  // namespace torchqn::detail
