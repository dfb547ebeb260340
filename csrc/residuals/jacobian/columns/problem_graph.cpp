#include "residuals/jacobian/columns/problem_graph.h"

#include "graph/saved_fields.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// The integers that say which entries a selection picks, beyond what the shapes show.
std::vector<c10::IValue> settings_of_selection(const Edge& edge) try {
  const Node& node = *edge.function;
#define TORCHQN_SETTING(operation, field) TORCHQN_SAVED(struct operation##Backward0, edge, field)
  if (is_operation(node, "Select")) {
    return {TORCHQN_SETTING(Select, dim), TORCHQN_SETTING(Select, index)};
  }
  if (is_operation(node, "Slice")) {
    return {TORCHQN_SETTING(Slice, dim), TORCHQN_SETTING(Slice, start),
            TORCHQN_SETTING(Slice, step)};
  }
  if (is_operation(node, "Unbind")) {
    return {TORCHQN_SETTING(Unbind, dim)};
  }
  if (is_operation(node, "Transpose")) {
    return {TORCHQN_SETTING(Transpose, dim0), TORCHQN_SETTING(Transpose, dim1)};
  }
  return is_operation(node, "Permute")
             ? TORCHQN_SETTING(Permute, dims).toTupleRef().elements().vec()
             : std::vector<c10::IValue>();
#undef TORCHQN_SETTING
} catch (const UnknownNode&) {
  // No other node has this number, so nothing is taken over from another graph.
  return {static_cast<int64_t>(edge.function->sequence_nr())};
}

}  // namespace

std::vector<int64_t> ProblemGraph::signature() const {
  std::vector<int64_t> signature = {problems_ == 1 ? 1 : 0, root_.input_nr};
  for (const Edge& edge : nodes()) {
    const Node& node = *edge.function;
    signature.push_back(reinterpret_cast<intptr_t>(&typeid(node)));
    signature.push_back(static_cast<int64_t>(leaves_.parameter_at(edge).value_or(-1)));
    for (uint32_t output = 0; output < node.num_inputs(); ++output) {
      std::ranges::replace_copy(shape_at({edge.function, output}), std::back_inserter(signature),
                                problems_, -1);
    }
    for (const Edge& operand : node.next_edges()) {
      signature.insert(
          signature.end(),
          {operand.is_valid() ? static_cast<int64_t>(place_of(operand)) : -1, operand.input_nr});
    }
    for (const c10::IValue& setting :
         is(node, Kind::Selection) ? settings_of_selection(edge) : std::vector<c10::IValue>()) {
      signature.push_back(setting.isNone() ? 0 : setting.toInt());
    }
  }
  return signature;
}

double ProblemGraph::epsilon() const {
  double epsilon = 0;
  for (const Edge& edge : nodes()) {
    epsilon = is_trained(edge) ? std::max(epsilon, epsilon_at(edge)) : epsilon;
  }
  return epsilon;
}

bool ProblemGraph::is_selection(const Edge& edge) const {
  const Edge* own = &edge;
  while (own->is_valid() && is(*own->function, Kind::Selection)) {
    own = &own->function->next_edge(0);
  }
  return leaves_.parameter_at(*own).has_value();
}

}  // namespace torchqn::detail
