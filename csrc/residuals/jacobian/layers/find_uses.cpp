// The graph does not show which constants are data, so rows are recognised from the bottom up by
// how they begin: a weight meets a constant in a layer, or in any operation that changes its size,
// or it is repeated. All that is computed from rows has rows. The walk down from the
// residuals then stops at the weights, and the last node before each is a use.
#include "residuals/jacobian/layers/find_uses.h"

#include "graph/backward.h"
#include "graph/saved_fields.h"
#include "residuals/jacobian/rules/rules.h"
#include "residuals/jacobian/rules/views.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// Empty if the rule fails, as it does if torch no longer has what it reads.
std::optional<std::vector<Use>> uses_by_rule(const TableEntry& entry, const Site& site) try {
  return entry.rule(site);
} catch (const std::exception& error) {
  give_way(error);
  return std::nullopt;
}

bool makes_rows(MakesRows condition, const Edge& edge, bool has_a_constant) {
  if (condition == MakesRows::WithAConstant || condition == MakesRows::Always) {
    return has_a_constant || condition == MakesRows::Always;
  }
  const Edge& operand = edge.function->next_edge(0);
  const bool is_table = condition == MakesRows::IfLookedUp && shape_at(operand).size() > 1 &&
                        shape_at(edge).size() > 1;
  return size_at(operand) < size_at(edge) || (is_table && size_at(operand) > size_at(edge));
}

}  // namespace

UseFinder::UseFinder(const Graph& graph, const Leaves& leaves) : graph_(graph), leaves_(leaves) {
  roles_.reserve(graph.nodes().size());
  for (const Edge& edge : graph.nodes()) {
    roles_.push_back(leaves.parameter_at(edge) ? Role::Weight : role_from_operands(edge));
  }
}

Role UseFinder::role_of(const Edge& edge) const {
  return edge.is_valid() ? roles_[graph_.place_of(edge)] : Role::Constant;
}

Role UseFinder::role_from_operands(const Edge& edge) const {
  const auto& operands = edge.function->next_edges();
  const auto has = [&](Role role) {
    return std::ranges::any_of(operands, [&](const Edge& own) { return role_of(own) == role; });
  };
  if (has(Role::Rows) || !has(Role::Weight)) {
    return has(Role::Rows) ? Role::Rows : Role::Constant;
  }
  const auto has_its_size = [&](const Edge& own) {
    return role_of(own) == Role::Weight && size_at(own) == size_at(edge);
  };
  bool has_rows = has(Role::Constant);
  if (const TableEntry* entry = rule_for(*edge.function)) {
    has_rows = makes_rows(entry->makes_rows, edge, has_rows);
  } else {
    // A mask or a constant factor leaves a weight its size.
    has_rows =
        has_rows && std::ranges::none_of(operands, has_its_size) && !is(*edge.function, Kind::Join);
  }
  return has_rows ? Role::Rows : Role::Weight;
}

bool UseFinder::is_like_a_parameter(const Edge& edge) const {
  if (is(*edge.function, Kind::Lookup)) {
    const Edge& table = edge.function->next_edge(0);
    return role_of(table) == Role::Weight && size_at(edge) < size_at(table);
  }
  return std::ranges::any_of(leaves_.behind(edge), [&](size_t index) {
    return leaves_.layout().parameters()[index].tensor.numel() == size_at(edge);
  });
}

std::vector<Edge> UseFinder::add_uses_at(const Edge& edge, BlockGraph& found) const {
  const Node& node = *edge.function;
  const Site site = {
      .output = Edge(edge.function, 0),
      .role_of = [this](const Edge& own) { return role_of(own); },
      .is_like_a_parameter = [this](const Edge& own) { return is_like_a_parameter(own); }};
  const bool is_empty =
      size_at(site.output) == 0 || std::ranges::any_of(node.next_edges(), [](const Edge& own) {
        return own.is_valid() && size_at(own) == 0;
      });
  const TableEntry* entry = rule_for(node);
  auto by_rule = entry == nullptr || is_empty ? std::vector<Use>() : uses_by_rule(*entry, site);
  const bool can_call = by_rule && !is_empty && can_be_called(node);
  std::vector<Use> uses = std::move(by_rule).value_or(std::vector<Use>());

  std::vector<Edge> with_rows;
  for (size_t i = 0; i < node.num_outputs(); ++i) {
    const auto has_it = [&](const Use& use) {
      return std::ranges::count(use.weights, i, &LayerWeight::operand) > 0;
    };
    if (!site.is_trained(i) || std::ranges::any_of(uses, has_it)) {
      continue;
    }
    if (role_of(site.operand(i)) == Role::Rows) {
      with_rows.push_back(site.operand(i));
    } else if (can_call) {
      uses.push_back(
          general_use(site, i, /*may_be_pointwise=*/entry == nullptr && !is(node, Kind::Join)));
    } else if (entry == nullptr || node.num_inputs() == 1 || uses.empty()) {
      // The derivative of a layer also lists the layer's bias, which it does not depend on.
      found.uncovered.emplace_back(site.operand(i), edge);
    }
  }
  for (Use& use : uses) {
    for (LayerWeight& weight : use.weights) {
      if (weight.width == 1) {
        weight.edge = source_of(weight.edge, 1, size_at(weight.edge), 1).edge;
      }
    }
    if (!use.weights.empty()) {
      found.uses.push_back(std::move(use));
    }
  }
  return with_rows;
}

BlockGraph UseFinder::uses_below(const Tensor& residuals) const {
  BlockGraph found;
  const Edge root = edge_of(residuals);
  found.epsilon = product_epsilon(residuals.scalar_type());
  if (role_of(root) == Role::Weight) {
    found.uncovered.emplace_back(root, root);
  }
  std::vector<bool> is_reached(roles_.size());
  if (role_of(root) == Role::Rows) {
    is_reached[graph_.place_of(root)] = true;
  }
  // From the top down, so that each node is reached before its turn.
  for (size_t place = roles_.size(); place-- > 0;) {
    if (!is_reached[place]) {
      continue;
    }
    const Edge& edge = graph_.nodes()[place];
    found.size += static_cast<double>(size_of_pass_at(edge));
    ++found.nodes;
    found.epsilon = std::max(found.epsilon, epsilon_at(edge));
    for (const Edge& operand : add_uses_at(edge, found)) {
      is_reached[graph_.place_of(operand)] = true;
    }
  }
  return found;
}

}  // namespace torchqn::detail
