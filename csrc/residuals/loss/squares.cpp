#include "residuals/loss/squares.h"

#include <ATen/ExpandUtils.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_vector_norm.h>
#include <ATen/ops/view_as_real.h>
#include <ATen/ops/where.h>
#include <torch/csrc/autograd/generated/Functions.h>

#include <unordered_set>

#include "distributed/refusal.h"

namespace torchqn::detail {
namespace {

namespace nodes = torch::autograd::generated;
using torch::autograd::Node;
using Weights = std::function<Tensor(const Tensor&)>;
using Match = std::optional<Square>;

Tensor unchanged(const Tensor& gradient) { return gradient; }

Match square_of(Tensor residual, Weights weights = unchanged) {
  return Square{.residual = std::move(residual), .edge = {}, .weights = std::move(weights)};
}

/// For the losses of torch.nn, which are `weight` times the squared error up to `linear_beyond`.
template <class Loss>
Match of_errors(Loss& node, double weight, std::optional<double> linear_beyond = std::nullopt) {
  const Tensor errors = node.self_.unpack() - node.target_.unpack();
  const auto count =
      static_cast<double>(node.reduction == at::Reduction::Mean ? errors.numel() : 1);
  return Square{.residual = errors,
                .edge = {},
                .weights =
                    [=](const Tensor& gradient) {
                      return linear_beyond ? gradient *
                                                 (weight * *linear_beyond /
                                                  errors.detach().abs().clamp_min(*linear_beyond)) /
                                                 count
                                           : gradient * weight / count;
                    },
                .linear_beyond = linear_beyond};
}

Match of_norm(const Tensor& vector, const std::optional<at::Scalar>& order,
              const std::vector<int64_t>& dimensions, bool is_entrywise = false) {
  if (order && !order->equal(2)) {
    return std::nullopt;
  }
  Tensor norms = is_entrywise
                     ? vector.detach().abs()
                     : at::linalg_vector_norm(vector.detach(), 2, dimensions, /*keepdim=*/true);
  const Tensor real = vector.is_complex() ? at::view_as_real(vector.resolve_conj()) : vector;
  norms = vector.is_complex() ? norms.unsqueeze(-1) : norms;
  return Square{.residual = real,
                .edge = {},
                .weights =
                    [=](const Tensor& gradient) {
                      return at::where(norms > 0, gradient.reshape(norms.sizes()) / (2 * norms),
                                       0.0);
                    },
                .shares = norms.numel() > 1 ? (real.detach() / norms).square_() : Tensor()};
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
      return square_of(residual);
    }
    auto* inner = dynamic_cast<nodes::MulBackward0*>(other.function.get());
    for (size_t at = 0; inner != nullptr && at < 2; ++at) {
      if (inner->next_edge(at) == plain && !inner->next_edge(1 - at).is_valid()) {
        const Tensor factor = (at == 0 ? inner->other_ : inner->self_).unpack();
        return square_of(residual, [=](const Tensor& gradient) {
          return at::sum_to(gradient * factor, residual.sizes());
        });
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
  if (auto* modulus = dynamic_cast<nodes::AbsBackward0*>(node)) {
    const Tensor values = modulus->self_.unpack();
    return values.is_complex() ? of_norm(values, std::nullopt, {}, /*is_entrywise=*/true)
                               : std::nullopt;
  }
  return std::nullopt;
}

/// The one input of a node that has a gradient, or null.
Node* only_input(const Node& node) {
  const auto& edges = node.next_edges();
  return std::ranges::count_if(edges, &Edge::is_valid) == 1
             ? std::ranges::find_if(edges, &Edge::is_valid)->function.get()
             : nullptr;
}

bool is_modulus(Node* node) {
  // A quotient is a multiple only of its numerator.
  while (node != nullptr &&
         (is_one_of(*node, {"Mul", "Neg", "View", "UnsafeView", "ReshapeAlias", "Squeeze",
                            "Unsqueeze", "Index", "Slice", "Expand"}) ||
          (is_one_of(*node, {"Div"}) && node->next_edge(0).is_valid()))) {
    node = only_input(*node);
  }
  return match_norm(node).has_value();
}

Match match_plain_square(Node* node) {
  if (auto* power = dynamic_cast<nodes::PowBackward0*>(node)) {
    return power->exponent.equal(2) ? square_of(power->self_.unpack()) : std::nullopt;
  }
  if (auto* product = dynamic_cast<nodes::MulBackward0*>(node)) {
    return of_product(*product);
  }
  if (auto* dot = dynamic_cast<nodes::DotBackward0*>(node)) {
    return dot->next_edge(0) == dot->next_edge(1) ? square_of(dot->self_.unpack()) : std::nullopt;
  }
  if (auto* loss = dynamic_cast<nodes::MseLossBackward0*>(node)) {
    const bool has_only_modulus = !loss->next_edge(1).is_valid() &&
                                  is_modulus(loss->next_edge(0).function.get()) &&
                                  !loss->target_.unpack().any().item<bool>();
    return has_only_modulus ? std::nullopt : of_errors(*loss, 1);
  }
  if (auto* loss = dynamic_cast<nodes::HuberLossBackward0*>(node)) {
    return of_errors(*loss, 0.5, loss->delta);
  }
  if (auto* loss = dynamic_cast<nodes::SmoothL1LossBackward0*>(node);
      loss != nullptr && loss->beta > 0) {
    return of_errors(*loss, 0.5 / loss->beta, loss->beta);
  }
  return std::nullopt;
}

Match match_square(Node* node) {
  const Match square = match_plain_square(node);
  if (!square) {
    return match_norm(node);
  }
  // The residuals of a squared norm are the entries, and not the norm.
  return is_modulus(square->residual.grad_fn().get()) ? std::nullopt : square;
}

/// As in an L1 loss. It falls with a square that is behind it wherever the difference is negative,
/// though that may not be so at the start.
bool is_absolute_difference(const Node& node) {
  const Node* input = is_one_of(node, {"Abs"}) ? only_input(node) : nullptr;
  return input != nullptr && is_one_of(*input, {"Sub", "Rsub"});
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
  refuse("a Gauss-Newton method needs a loss that is a sum of squares, but ", cause,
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
      if (is_absolute_difference(*edge.function)) {
        refuse_loss(
            "it takes the absolute value of a difference, as an L1 loss does (look at Abs)");
      }
      return edge.function->next_edges();
    }
    if (match->residual.is_complex()) {
      refuse_loss("it squares complex numbers, for which torch.view_as_real gives real residuals");
    }
    match->edge = edge;
    squares.push_back(std::move(*match));
    return std::vector<Edge>();
  });
  return squares;
}

bool is_modulus(const Tensor& tensor) {
  const at::AutoGradMode enable_grad(true);
  return is_modulus(tensor.grad_fn().get());
}

bool is_measurement(const Tensor& penalty) {
  bool has_constant = false;
  walk_graph(penalty, [&](const Edge& edge) {
    has_constant |= is_one_of(*edge.function, {"Add", "Sub"});
    return edge.function->next_edges();
  });
  return has_constant;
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
