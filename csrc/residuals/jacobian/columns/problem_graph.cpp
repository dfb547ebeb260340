#include "residuals/jacobian/columns/problem_graph.h"

#include "graph/backward.h"
#include "residuals/probes.h"

namespace torchqn::detail {

ProblemGraph::ProblemGraph(const Edge& root, const Tensor& x) : root_(root), x_(x), graph_({root}) {
  for (const Edge& edge : graph_.nodes()) {
    depends_on_x_.push_back(leaf_at(edge).is_same(x) ||
                            std::ranges::any_of(edge.function->next_edges(), [&](const Edge& own) {
                              return depends_on_x(own);
                            }));
  }
}

std::vector<int64_t> ProblemGraph::signature() const {
  std::vector<int64_t> signature;
  const auto add = [&](const Edge& edge) {
    signature.push_back(edge.is_valid() ? static_cast<int64_t>(graph_.place_of(edge)) : -1);
    if (edge.is_valid()) {
      signature.push_back(edge.input_nr);
      std::ranges::replace_copy(shape_at(edge), std::back_inserter(signature), problems(), -1);
    }
  };
  add(root_);
  for (const Edge& edge : graph_.nodes()) {
    signature.push_back(static_cast<int64_t>(std::hash<std::string>()(edge.function->name())));
    std::ranges::for_each(edge.function->next_edges(), add);
  }
  return signature;
}

double ProblemGraph::epsilon() const {
  double epsilon = 0;
  for (const Edge& edge : graph_.nodes()) {
    if (depends_on_x(edge)) {
      epsilon = std::max(epsilon, epsilon_at(edge));
    }
  }
  return epsilon;
}

bool ProblemGraph::is_selection(const Edge& edge) const {
  Edge own = edge;
  while (is(*own.function, Kind::Selection)) {
    own = own.function->next_edge(0);
  }
  return leaf_at(own).is_same(x_);
}

Tensor ProblemGraph::gradient_from(const Edge& edge, const Tensor& seed, bool create_graph) const {
  const at::AutoGradMode grad_mode(create_graph);
  const Tensor gradient =
      gradients_at({edge_of(x_)}, {edge}, seed.to(dtype_at(edge)), create_graph)[0];
  return gradient.defined() ? gradient.to_dense().reshape({problems(), -1})
                            : x_.new_zeros({problems(), parameters()});
}

}  // namespace torchqn::detail
