// A loss is read from the top down, as far as the first operations that square a tensor:
//
//     loss = L(s_1, s_2, ...),      s_k = r_k^2, or a sum of those squares, or its root.
//
// Each r_k is a block of residuals. L may be any increasing function, and need not be understood:
// weighting.h gets all that matters of it from autograd. So a new spelling of a square is one more
// case here, which names the tensor that is squared and says how the node's output depends on it.
#include "residuals/loss/squares.h"

#include <ATen/ExpandUtils.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_vector_norm.h>
#include <ATen/ops/view_as_real.h>
#include <ATen/ops/where.h>

#include "distributed/refusal.h"
#include "graph/saved_fields.h"

namespace torchqn::detail {
namespace {

using Weights = std::function<Tensor(const Tensor&)>;
using Match = std::optional<Square>;

Tensor unchanged(const Tensor& gradient) { return gradient; }

Match square_of(Tensor residual, Weights weights = unchanged) {
  return Square{.residual = std::move(residual), .edge = {}, .weights = std::move(weights)};
}

/// For the losses of torch.nn, which are `weight` times the squared error up to `linear_beyond`.
template <class Loss>
Match of_errors(const Edge& edge, double weight,
                std::optional<double> linear_beyond = std::nullopt) {
  const Tensor errors =
      TORCHQN_SAVED(Loss, edge, self_).toTensor() - TORCHQN_SAVED(Loss, edge, target_).toTensor();
  const auto count = static_cast<double>(
      TORCHQN_SAVED(Loss, edge, reduction).toInt() == at::Reduction::Mean ? errors.numel() : 1);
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

Match of_norm(const Tensor& vector, const c10::IValue& order,
              const std::vector<int64_t>& dimensions, bool is_entrywise = false) {
  if (!order.isNone() && !order.toScalar().equal(2)) {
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

Tensor factor_of(const Edge& product, size_t side) {
  return (side == 0 ? TORCHQN_SAVED(struct MulBackward0, product, self_)
                    : TORCHQN_SAVED(struct MulBackward0, product, other_))
      .toTensor();
}

/// r * r, or (w * r) * r for a constant w.
Match of_product(const Edge& edge) {
  for (const size_t side : {0, 1}) {
    const Edge& plain = edge.function->next_edge(side);
    const Edge& other = edge.function->next_edge(1 - side);
    if (!plain.is_valid() || !other.is_valid()) {
      break;
    }
    const Tensor residual = factor_of(edge, side);
    if (plain == other) {
      return square_of(residual);
    }
    if (other.function->name() == "MulBackward0" && only_operand(*other.function) == plain) {
      const Tensor factor = factor_of(other, other.function->next_edge(0) == plain ? 1 : 0);
      return square_of(residual, [=](const Tensor& gradient) {
        return at::sum_to(gradient * factor, residual.sizes());
      });
    }
  }
  return std::nullopt;
}

Match match_norm(const Edge& edge) try {
  const std::string name = edge.function->name();
  if (name == "LinalgVectorNormBackward0") {
    using Norm = struct LinalgVectorNormBackward0;
    return of_norm(TORCHQN_SAVED(Norm, edge, self_).toTensor(), TORCHQN_SAVED(Norm, edge, ord),
                   integers_of(TORCHQN_SAVED(Norm, edge, dim)));
  }
  if (name == "NormBackward0") {
    using Norm = struct NormBackward0;
    return of_norm(TORCHQN_SAVED(Norm, edge, self_).toTensor(), TORCHQN_SAVED(Norm, edge, p), {});
  }
  if (name == "NormBackward1") {
    using Norm = struct NormBackward1;
    return of_norm(TORCHQN_SAVED(Norm, edge, self_).toTensor(), TORCHQN_SAVED(Norm, edge, p),
                   integers_of(TORCHQN_SAVED(Norm, edge, dim)));
  }
  if (name == "AbsBackward0" && c10::isComplexType(dtype_at(edge.function->next_edge(0)))) {
    return of_norm(TORCHQN_SAVED(struct AbsBackward0, edge, self_).toTensor(), {}, {},
                   /*is_entrywise=*/true);
  }
  return std::nullopt;
} catch (const UnknownNode&) {
  return std::nullopt;
}

bool is_modulus_at(Edge edge) {
  // A quotient is a multiple only of its numerator.
  while (edge.is_valid() &&
         (is_one_of(*edge.function, {"Mul", "Neg", "View", "UnsafeView", "ReshapeAlias", "Squeeze",
                                     "Unsqueeze", "Index", "Slice", "Expand"}) ||
          (is_one_of(*edge.function, {"Div"}) && edge.function->next_edge(0).is_valid()))) {
    edge = only_operand(*edge.function);
  }
  return edge.is_valid() && match_norm(edge).has_value();
}

Match match_plain_square(const Edge& edge) try {
  const Node& node = *edge.function;
  const std::string name = node.name();
  if (name == "PowBackward0" &&
      TORCHQN_SAVED(struct PowBackward0, edge, exponent).toScalar().equal(2)) {
    return square_of(TORCHQN_SAVED(struct PowBackward0, edge, self_).toTensor());
  }
  if (name == "MulBackward0") {
    return of_product(edge);
  }
  if (name == "DotBackward0" && node.next_edge(0) == node.next_edge(1)) {
    return square_of(TORCHQN_SAVED(struct DotBackward0, edge, self_).toTensor());
  }
  if (name == "MseLossBackward0") {
    using Loss = struct MseLossBackward0;
    const bool has_only_modulus = !node.next_edge(1).is_valid() &&
                                  is_modulus_at(node.next_edge(0)) &&
                                  !TORCHQN_SAVED(Loss, edge, target_).toTensor().any().item<bool>();
    return has_only_modulus ? std::nullopt : of_errors<Loss>(edge, 1);
  }
  if (name == "HuberLossBackward0") {
    using Loss = struct HuberLossBackward0;
    return of_errors<Loss>(edge, 0.5, TORCHQN_SAVED(Loss, edge, delta).toDouble());
  }
  if (name == "SmoothL1LossBackward0") {
    using Loss = struct SmoothL1LossBackward0;
    const double beta = TORCHQN_SAVED(Loss, edge, beta).toDouble();
    return beta > 0 ? of_errors<Loss>(edge, 0.5 / beta, beta) : std::nullopt;
  }
  return std::nullopt;
} catch (const UnknownNode&) {
  return std::nullopt;
}

Match match_square(const Edge& edge) {
  const Match square = match_plain_square(edge);
  if (!square) {
    return match_norm(edge);
  }
  // The residuals of a squared norm are the entries, and not the norm.
  return is_modulus_at(edge_of(square->residual)) ? std::nullopt : square;
}

/// As in an L1 loss. It falls with a square that is behind it wherever the difference is negative,
/// though that may not be so at the start.
bool is_absolute_difference(const Node& node) {
  const Edge operand = is_one_of(node, {"Abs"}) ? only_operand(node) : Edge();
  return operand.is_valid() && is_one_of(*operand.function, {"Sub", "Rsub"});
}

/// The first operation on the way to the loss that is not one of those that combine terms.
std::string unsupported_operation(const Tensor& loss, const Leaves& leaves) {
  std::string found;
  walk_graph({edge_of(loss)}, [&](const Edge& edge) {
    const Node& node = *edge.function;
    const bool is_square = match_square(edge).has_value();
    if (found.empty() && !is_square && !leaves.parameter_at(edge) &&
        !is_one_of(node, {"Add", "Sub", "Mul", "Div", "Neg", "Sum", "Mean", "Stack", "Cat"})) {
      found = kind_of(node);
    }
    return !is_square;
  });
  return found.empty() ? "a linear term" : found;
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
  walk_graph({edge_of(loss)}, [&](const Edge& edge) {
    if (const auto parameter = leaves.parameter_at(edge)) {
      refuse_loss(c10::str("parameter ", leaves.layout().parameters()[*parameter].position,
                           " reaches this one without passing through a square (look at ",
                           unsupported_operation(loss, leaves), ")"));
    }
    Match match = match_square(edge);
    if (!match) {
      if (is_absolute_difference(*edge.function)) {
        refuse_loss(
            "it takes the absolute value of a difference, as an L1 loss does (look at Abs)");
      }
      return true;
    }
    if (match->residual.is_complex()) {
      refuse_loss("it squares complex numbers, for which torch.view_as_real gives real residuals");
    }
    match->edge = edge;
    squares.push_back(std::move(*match));
    return false;
  });
  return squares;
}

bool is_modulus(const Tensor& tensor) {
  const at::AutoGradMode enable_grad(true);
  return is_modulus_at(edge_of(tensor));
}

}  // namespace torchqn::detail
