// The kinds of operation that lie between a model's outputs and its loss.
#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// Whether a node is a sum of constants and of constant multiples of its operands' entries. A
/// clamp, or a choice between a tensor and a constant, counts as one.
bool is_linear(const Node& node);
/// Whether it is linear on each side of some kinks.
bool has_kink(const Node& node);
/// Whether each entry of its result comes from the entries at the same place in its operands, once
/// those are broadcast. torch's losses do that if they have no reduction.
bool is_entrywise(const Node& node);
/// Whether it changes only the shape, and keeps the order of the entries.
bool is_reshape(const Node& node);
/// Whether each entry of its result comes from one entry of each operand, or from one row of them.
bool is_local(const Node& node);
/// Whether it multiplies two tensors that both have a gradient.
bool is_product(const Node& node);

}  // namespace torchqn::detail
