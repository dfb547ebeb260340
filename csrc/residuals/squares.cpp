#include "residuals/squares.h"

#include <ATen/ExpandUtils.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_vector_norm.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>
#include <torch/csrc/autograd/generated/Functions.h>

#include <unordered_set>

namespace torchqn::detail {
namespace {

namespace nodes = torch::autograd::generated;
using torch::autograd::Node;
using Weights = std::function<Tensor(const Tensor&)>;
using Match = std::optional<std::pair<Tensor, Weights>>;

Tensor unchanged(const Tensor& gradient) { return gradient; }

/// For the losses of torch.nn. `weight` gives that of each entry from the size of its error.
template <class Loss>
Match of_errors(Loss& node, const Weights& weight) {
  const Tensor errors = node.self_.unpack() - node.target_.unpack();
  const auto count =
      static_cast<double>(node.reduction == at::Reduction::Mean ? errors.numel() : 1);
  return {{errors, [=](const Tensor& gradient) {
             return gradient * weight(errors.detach().abs()) / count;
           }}};
}

Match of_norm(const Tensor& vector, const std::optional<at::Scalar>& order,
              const std::vector<int64_t>& dimensions) {
  if (order && !order->equal(2)) {
    return std::nullopt;
  }
  return {{vector, [=](const Tensor& gradient) {
             const Tensor norms =
                 at::linalg_vector_norm(vector.detach(), 2, dimensions, /*keepdim=*/true);
             return at::where(norms > 0, gradient.reshape(norms.sizes()) / (2 * norms), 0.0);
           }}};
}

/// r * r, or (w * r) * r for a constant w.
Match of_product(nodes::MulBackward0& node) {
  for (const size_t side : {0, 1}) {
    const Edge& plain = node.next_edge(side);
    const Edge& other = node.next_edge(1 - side);
    if (!plain.is_valid() || !other.is_valid()) {
      break;
    }
    const Tensor residual = (side == 0 ? node.self_ : node.other_).unpack();
    if (plain == other) {
      return {{residual, unchanged}};
    }
    auto* inner = dynamic_cast<nodes::MulBackward0*>(other.function.get());
    for (size_t at = 0; inner != nullptr && at < 2; ++at) {
      if (inner->next_edge(at) == plain && !inner->next_edge(1 - at).is_valid()) {
        const Tensor factor = (at == 0 ? inner->other_ : inner->self_).unpack();
        return {{residual, [=](const Tensor& gradient) {
                   return at::sum_to(gradient * factor, residual.sizes());
                 }}};
      }
    }
  }
  return std::nullopt;
}

bool is_one_of(const Node& node, std::initializer_list<std::string_view> operations) {
  const std::string name = node.name();
  return std::ranges::find(operations, name.substr(0, name.find("Backward"))) != operations.end();
}

Match match_norm(Node* node) {
  if (auto* norm = dynamic_cast<nodes::LinalgVectorNormBackward0*>(node)) {
    return of_norm(norm->self_.unpack(), norm->ord,
                   norm->dim.list.value_or(std::vector<int64_t>()));
  }
  if (auto* norm = dynamic_cast<nodes::NormBackward0*>(node)) {
    return of_norm(norm->self_.unpack(), norm->p, {});
  }
  if (auto* norm = dynamic_cast<nodes::NormBackward1*>(node)) {
    return of_norm(norm->self_.unpack(), norm->p, norm->dim);
  }
  return std::nullopt;
}

Match match_square(Node* node) {
  // The residuals of a squared norm are the entries, and not the norm.
  if (is_one_of(*node, {"Pow", "Mul"}) && match_norm(node->next_edge(0).function.get())) {
    return std::nullopt;
  }
  if (auto* power = dynamic_cast<nodes::PowBackward0*>(node)) {
    return power->exponent.equal(2) ? Match({power->self_.unpack(), unchanged}) : std::nullopt;
  }
  if (auto* product = dynamic_cast<nodes::MulBackward0*>(node)) {
    return of_product(*product);
  }
  if (auto* dot = dynamic_cast<nodes::DotBackward0*>(node)) {
    return dot->next_edge(0) == dot->next_edge(1) ? Match({dot->self_.unpack(), unchanged})
                                                  : std::nullopt;
  }
  if (auto* loss = dynamic_cast<nodes::MseLossBackward0*>(node)) {
    return of_errors(*loss, [](const Tensor& sizes) { return sizes.new_ones({}); });
  }
  if (auto* loss = dynamic_cast<nodes::HuberLossBackward0*>(node)) {
    return of_errors(*loss, [delta = loss->delta](const Tensor& sizes) {
      return delta / 2 / sizes.clamp_min(delta);
    });
  }
  if (auto* loss = dynamic_cast<nodes::SmoothL1LossBackward0*>(node);
      loss != nullptr && loss->beta > 0) {
    return of_errors(
        *loss, [beta = loss->beta](const Tensor& sizes) { return 0.5 / sizes.clamp_min(beta); });
  }
  return match_norm(node);
}

/// The first operation on the way to the loss that is not one of those that combine terms.
std::string unsupported_operation(const Tensor& loss, const Leaves& leaves) {
  std::string found;
  walk_graph(loss, [&](const Edge& edge) {
    Node& node = *edge.function;
    const bool is_square = match_square(&node).has_value();
    if (found.empty() && !is_square && !leaves.parameter_at(edge) &&
        !is_one_of(node, {"Add", "Sub", "Mul", "Div", "Neg", "Sum", "Mean", "Stack", "Cat"})) {
      found = node.name();
    }
    return is_square ? std::vector<Edge>() : node.next_edges();
  });
  return found.empty() ? "a linear term" : found.substr(0, found.find("Backward"));
}

}  // namespace

void refuse_loss(const std::string& cause) {
  C10_THROW_ERROR(ValueError,
                  "a Gauss-Newton method needs a loss that is a sum of squares, but " + cause +
                      ". Use SSBroyden or LBFGS for other losses, or Adam on minibatches. If the "
                      "loss is a sum of squares, have the closure return the residuals instead");
}

std::vector<Square> find_squares(const Tensor& loss, const Leaves& leaves) {
  const at::AutoGradMode enable_grad(true);
  std::vector<Square> squares;
  walk_graph(loss, [&](const Edge& edge) {
    if (const auto parameter = leaves.parameter_at(edge)) {
      refuse_loss(c10::str("parameter ", leaves.layout().parameters()[*parameter].position,
                           " reaches this one without passing through a square (look at ",
                           unsupported_operation(loss, leaves), ")"));
    }
    Match match = match_square(edge.function.get());
    if (!match) {
      return edge.function->next_edges();
    }
    if (match->first.is_complex()) {
      refuse_loss("it squares complex numbers, for which torch.view_as_real gives real residuals");
    }
    squares.push_back({.residual = match->first, .edge = edge, .weights = match->second});
    return std::vector<Edge>();
  });
  return squares;
}

std::vector<Tensor> weights_of(const std::vector<Square>& squares, const Tensor& loss) {
  std::vector<Edge> edges;
  std::vector<Tensor> residuals;
  std::unordered_set<const Node*> square_nodes;
  for (const Square& square : squares) {
    edges.push_back(square.edge);
    residuals.push_back(square.residual);
    square_nodes.insert(square.edge.function.get());
  }
  // The gradient of such a square would count its way through the other one as a weight.
  walk_graph(residuals, [&](const Edge& edge) {
    if (square_nodes.contains(edge.function.get())) {
      refuse_loss(
          "one square is both a term of this one and part of another term (compute it twice)");
    }
    return edge.function->next_edges();
  });
  std::vector<Tensor> weights = gradients_at(edges, loss, at::ones_like(loss));
  for (size_t i = 0; i < weights.size(); ++i) {
    weights[i] = weights[i].defined() ? squares[i].weights(weights[i]).expand_as(residuals[i])
                                      : at::zeros_like(residuals[i]);
  }
  return weights;
}

bool is_penalty(const Tensor& residual, const Leaves& leaves) {
  bool is_entrywise = true;
  int64_t entries = 0;
  int64_t unshared_edges = 1;
  std::unordered_set<size_t> parameters;
  walk_graph(residual, [&](const Edge& edge) {
    const Node& node = *edge.function;
    const auto inputs = std::ranges::count_if(node.next_edges(), &Edge::is_valid);
    unshared_edges += inputs - 1;
    if (const auto parameter = leaves.parameter_at(edge)) {
      entries += leaves.layout().parameters()[*parameter].size;
      is_entrywise &= parameters.insert(*parameter).second;
    } else {
      is_entrywise &= is_one_of(node, {"Cat"}) ||
                      (inputs == 1 && is_one_of(node, {"View", "ReshapeAlias", "UnsafeView",
                                                       "Clone", "T", "Add", "Sub", "Mul", "Neg"}));
    }
    return is_entrywise ? node.next_edges() : std::vector<Edge>();
  });
  // The graph is a tree if it has as many edges as nodes, and then no entry is used twice.
  return is_entrywise && unshared_edges == 0 && entries == residual.numel();
}

}  // namespace torchqn::detail
