// The table of rules. CONTRIBUTING.md shows how to add one.
#pragma once

#include "residuals/jacobian/rules/use.h"

namespace torchqn::detail {

/// The uses at a node. A weight that it leaves out gets the rule for broadcasting.
using Rule = std::vector<Use>(const Site& site);

/// When a node's output has rows, though none of its operands does.
enum class MakesRows : std::uint8_t {
  WithAConstant,  ///< One of its operands needs no gradient, and so holds data.
  IfLarger,       ///< It is larger than its operand.
  IfLookedUp,     ///< It is larger, or is some rows of a matrix.
  Always,
};

struct TableEntry {
  std::string_view node_name;
  Rule* rule;
  MakesRows makes_rows = MakesRows::WithAConstant;
};

/// Null if the node has no rule of its own.
const TableEntry* rule_for(const Node& node);

// ---- What rules share

/// For a weight that is broadcast to the output's shape, as if it had this `shape`. `values` maps
/// the output's gradients to the weight's, before they are summed. Empty if it is the identity.
Use broadcast_use(const Site& site, size_t operand, std::vector<int64_t> shape,
                  const std::function<Tensor(const Tensor&)>& values = {});

/// For a weight that the node adds to each row of a matrix, before it does anything else with that.
Use shift_use(const Site& site, size_t operand, const Edge& matrix);

/// For any weight of any node, from the node's own backward.
Use general_use(const Site& site, size_t operand, bool may_be_pointwise);

Rule uses_of_mm, uses_of_addmm;
Rule uses_of_bmm, uses_of_baddbmm, uses_of_mv, uses_of_addmv, uses_of_dot;
Rule uses_of_expand, uses_of_prelu_derivative;
Rule uses_of_embedding, uses_of_index, uses_of_index_select;
Rule uses_of_convolution, uses_of_convolution_derivative;
Rule uses_of_layer_norm, uses_of_layer_norm_derivative, uses_of_rms_norm, uses_of_group_norm,
    uses_of_batch_norm, uses_of_cudnn_batch_norm, uses_of_batch_norm_derivative;
Rule uses_of_lstm_cell, uses_of_gru_cell;

}  // namespace torchqn::detail
