// What autograd's nodes are. Every question about a class of operations is answered from the one
// table in node_kinds.cpp. Only code that reads a node's saved fields names that node itself.
#pragma once

#include <torch/csrc/autograd/function.h>

#include <string>
#include <string_view>

namespace torchqn::detail {

using torch::autograd::Edge;
using torch::autograd::Node;

/// A node may be of several kinds. One that is not in the table, or is custom, is of none.
enum class Kind : std::uint8_t {
  /// It changes only the shape, and keeps the order of the entries.
  Reshape,
  /// A reshape, a copy, a cast, a transposition or an expansion. It drops no entry.
  View,
  /// A view, or some entries that a few integers pick.
  Selection,
  /// Entries that a tensor picks.
  Lookup,
  /// Its operands side by side.
  Join,
  /// A sum or a difference of two operands.
  Addition,
  /// It multiplies two operands, entry by entry or as matrices.
  Product,
  /// A sum of constants and of constant multiples of its operands' entries. A product with a
  /// constant is one, and so is a clamp or a choice between a tensor and a constant.
  Linear,
  /// It is linear on each side of some kinks.
  Kink,
  /// Each entry comes from the entries at the same place in its operands, once those are broadcast.
  /// torch's losses are of this kind, and the shapes show whether they also reduce.
  Entrywise,
  /// Each entry comes from one entry of each operand, or from one row of them.
  Local,
};

bool is(const Node& node, Kind kind);

/// The operation in torch's spelling, such as "Addmm".
std::string operation_of(const Node& node);
bool is_operation(const Node& node, std::string_view operation);
/// Whether its backward was written by the user or by a compiler, so that its inside is hidden.
bool is_custom(const Node& node);
/// The one operand that has a gradient, or an edge that is not valid.
Edge only_operand(const Node& node);
/// Whether it multiplies two tensors that both have a gradient.
inline bool is_product_of_two(const Node& node) {
  return is(node, Kind::Product) && !is(node, Kind::Linear);
}

}  // namespace torchqn::detail
