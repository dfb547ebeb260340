// What a rule says about one node of the graph.
//
// Some tensors have a row for each point. Others are *weights*: parameters, and whatever is
// computed from parameters alone. A *use* is a node where a weight meets the rows. Its output falls
// into *units*, such as the rows of a matrix product, each of which depends on the weight on its
// own. So the weight's gradient is a sum over the units, and a rule says what each unit adds to
// that sum.
#pragma once

#include "graph/giving_way.h"
#include "graph/graph.h"

namespace torchqn::detail {

/// What each unit adds to a weight's gradient: the outer product of `left` and `right`. Both are
/// [passes, units, length], where the passes may be 1 for a factor that is the same in all.
struct Factors {
  Tensor left;
  /// Undefined if `left` is the whole of it.
  Tensor right = {};
};

/// One weight of a use.
struct LayerWeight {
  /// Which of the node's operands it is, or is a view of.
  size_t operand;
  Edge edge;
  /// The lengths of the two factors.
  int64_t height;
  int64_t width = 1;
  /// From the output's gradients, as they are and by units. It throws NotApplicable if the node has
  /// not done what the rule expected.
  std::function<Factors(const Tensor& gradients, const Tensor& by_units)> factors;
  /// If the weight is a stack, as an embedding's table is: the place that each unit adds to.
  Tensor places = {};
  /// Whether it is the matrix or kernel of a layer, and no mere scale or shift.
  bool is_of_a_layer = false;
};

struct Use {
  Edge output;
  int64_t units;
  /// From the output's gradients in several passes, [passes, *shape], to [passes, units, length].
  std::function<Tensor(const Tensor& gradients)> by_units;
  std::vector<LayerWeight> weights;
  /// Whether nothing is known of the node, so that its units are merely the weight's values.
  bool is_opaque = false;
};

/// How a tensor depends on the parameters.
enum class Role : std::uint8_t { Constant, Weight, Rows };

/// A node, as a rule is shown it.
struct Site {
  [[nodiscard]] const Edge& operand(size_t index) const {
    return output.function->next_edge(index);
  }
  /// Whether an operand depends on the parameters at all.
  [[nodiscard]] bool is_trained(size_t index) const {
    return index < output.function->num_outputs() && role_of(operand(index)) != Role::Constant;
  }

  Edge output;
  std::function<Role(const Edge&)> role_of;
  /// Whether a tensor has just as many values as some parameter that it is computed from, or is
  /// picked from a weight.
  std::function<bool(const Edge&)> is_like_a_parameter;
};

}  // namespace torchqn::detail
