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
#include "graph/backward.h"
#include "graph/saved_fields.h"
#include "residuals/loss/exact_model.h"
#include "residuals/probes.h"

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
                .shares = norms.numel() > 1 ? (real.detach() / norms).square_() : Tensor(),
                .is_norm = true};
}

Tensor factor_of(const Edge& product, size_t side) {
  return (side == 0 ? TORCHQN_SAVED(struct MulBackward0, product, self_)
                    : TORCHQN_SAVED(struct MulBackward0, product, other_))
      .toTensor();
}

/// Whether two tensors with the same values also have the same derivatives.
bool are_twins(const Edge& first, const Edge& second, const Tensor& values,
               const SquareSearch& search) {
  if (size_at(first) != values.numel() || size_at(second) != values.numel()) {
    return false;
  }
  if (!search.compares_gradients) {
    return true;
  }
  const auto gradient_from = [&](const Edge& edge) {
    return search.leaves.gradient({edge},
                                  random_like(values).view(shape_at(edge)).to(dtype_at(edge)));
  };
  const Tensor one = gradient_from(first);
  const Tensor other = gradient_from(second);
  const double tolerance = std::sqrt(epsilon_of(values.scalar_type()));
  return (one - other).abs().le(tolerance * (one.abs() + other.abs())).all().item<bool>();
}

/// Whether the two factors of a product are one tensor, in any shape, or the same computed twice.
bool has_equal_factors(const Node& product, const Tensor& first, const Tensor& second,
                       const SquareSearch& search) {
  return product.next_edge(0) == product.next_edge(1) ||
         (first.numel() == second.numel() && !first.is_complex() &&
          first.scalar_type() == second.scalar_type() && first.flatten().equal(second.flatten()) &&
          are_twins(product.next_edge(0), product.next_edge(1), first, search));
}

/// The square of r times a weight that depends on the parameters, as in Pearson's (y - m)^2 / m.
/// The root of that weight is a part of the residual.
Match of_trained_weight(const Tensor& residual, const Tensor& weight, bool divides) {
  // A batch's row with bad data is NaN either way, and must not decide for the others.
  if (weight.is_complex() || weight.le(0).any().item<bool>()) {
    return std::nullopt;
  }
  return square_of(divides ? residual / weight.sqrt() : residual * weight.sqrt());
}

/// r * r, or (w * r) * r for a constant w.
Match of_product(const Edge& edge, const SquareSearch& search) {
  if (const Tensor first = factor_of(edge, 0);
      first.sizes() == factor_of(edge, 1).sizes() &&
      has_equal_factors(*edge.function, first, factor_of(edge, 1), search)) {
    return square_of(first);
  }
  for (const size_t side : {0, 1}) {
    const Edge& plain = edge.function->next_edge(side);
    const Edge& other = edge.function->next_edge(1 - side);
    const Edge inner = only_operand(*other.function);
    if (other.function->name() != "MulBackward0" || !inner.is_valid()) {
      continue;
    }
    const Tensor residual = factor_of(edge, side);
    const Tensor factor = factor_of(other, other.function->next_edge(0) == inner ? 1 : 0);
    if (inner == plain ||
        (shape_at(inner) == shape_at(plain) && !residual.is_complex() &&
         (factor * residual.detach()).eq(factor_of(edge, 1 - side)).all().item<bool>() &&
         are_twins(inner, plain, residual, search))) {
      return square_of(residual, [=](const Tensor& gradient) {
        return at::sum_to(gradient * factor, residual.sizes());
      });
    }
  }
  return std::nullopt;
}

/// A row times the same as a column, or a batch of those. einsum comes down to that.
template <class Product>
Match of_matrix_product(const Edge& edge, const SquareSearch& search) {
  const Tensor row = TORCHQN_SAVED(Product, edge, self_).toTensor();
  const Tensor column = TORCHQN_SAVED(Product, edge, mat2_).toTensor();
  return row.size(-2) == 1 && column.size(-1) == 1 &&
                 has_equal_factors(*edge.function, row, column, search)
             ? square_of(column)
             : std::nullopt;
}

Match match_product(const Edge& edge, const SquareSearch& search) try {
  const std::string name = edge.function->name();
  if (name == "MulBackward0") {
    return of_product(edge, search);
  }
  if (name == "DotBackward0") {
    const Tensor first = TORCHQN_SAVED(struct DotBackward0, edge, self_).toTensor();
    const Tensor second = TORCHQN_SAVED(struct DotBackward0, edge, tensor_).toTensor();
    return has_equal_factors(*edge.function, first, second, search) ? square_of(first)
                                                                    : std::nullopt;
  }
  if (name == "MmBackward0") {
    return of_matrix_product<struct MmBackward0>(edge, search);
  }
  return name == "BmmBackward0" ? of_matrix_product<struct BmmBackward0>(edge, search)
                                : std::nullopt;
} catch (const UnknownNode&) {
  return std::nullopt;
}

/// A variance is a sum of the squares of the deviations from the mean, and `std` is its root.
template <class Spread>
Match of_spread(const Edge& edge, bool is_root) {
  const Tensor values = TORCHQN_SAVED(Spread, edge, self_).toTensor();
  const std::vector<int64_t> dimensions = integers_of(TORCHQN_SAVED(Spread, edge, dim));
  const c10::IValue correction = TORCHQN_SAVED(Spread, edge, correction);
  const Tensor means = values.mean(dimensions, /*keepdim=*/true);
  const double count = (static_cast<double>(values.numel()) / static_cast<double>(means.numel())) -
                       (correction.isNone() ? 1 : correction.toScalar().toDouble());
  if (is_root) {
    return of_norm((values - means) / std::sqrt(count), {}, dimensions);
  }
  return square_of(values - means, [count, sizes = means.sizes().vec()](const Tensor& gradient) {
    return gradient.reshape(sizes) / count;
  });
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
  if (name == "DistBackward0") {
    using Distance = struct DistBackward0;
    return of_norm(TORCHQN_SAVED(Distance, edge, self_).toTensor() -
                       TORCHQN_SAVED(Distance, edge, other_).toTensor(),
                   TORCHQN_SAVED(Distance, edge, p), {});
  }
  if (name == "StdBackward0") {
    return of_spread<struct StdBackward0>(edge, /*is_root=*/true);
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
  const auto is_multiple = [](const Node& node) {
    return is(node, Kind::Selection) || is(node, Kind::Lookup) ||
           (is(node, Kind::Linear) && is(node, Kind::Entrywise) && !is(node, Kind::Addition) &&
            !is(node, Kind::Kink));
  };
  while (edge.is_valid() && is_multiple(*edge.function)) {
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
  if (name == "VarBackward0") {
    return of_spread<struct VarBackward0>(edge, /*is_root=*/false);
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

Match match_square(const Edge& edge, const SquareSearch& search);

/// Whether a weight is a function of the residual's own square, which makes a robust loss such as
/// r^2 / (1 + r^2).
bool is_of_same_square(const Edge& weight, const Tensor& residual, const SquareSearch& search) {
  return std::ranges::any_of(
      squares_behind(weight, search).value_or(std::vector<Square>()), [&](const Square& own) {
        if (own.residual.sizes() != residual.sizes()) {
          return false;
        }
        const Tensor products = own.residual.detach() * residual.detach();
        return !products.lt(0).any().item<bool>() || !products.gt(0).any().item<bool>();
      });
}

/// A product or a quotient of two tensors that both have a gradient: r^2 w, r^2 / w or (r / w) r.
Match match_weighted_square(const Edge& edge, const SquareSearch& search) try {
  const bool divides = edge.function->name() == "DivBackward0";
  const auto divisor_of = [](const Edge& own) {
    return TORCHQN_SAVED(struct DivBackward0, own, other_).toTensor();
  };
  for (size_t side = 0; side < (divides ? 1U : 2U); ++side) {
    const Edge& own = edge.function->next_edge(side);
    const Node& node = *own.function;
    if (size_at(own) != size_at(edge)) {
      continue;
    }
    const bool is_plain = is_operation(node, "Pow") ||
                          (is_operation(node, "Mul") && node.next_edge(0) == node.next_edge(1));
    if (const Match square = is_plain ? match_square(own, search) : std::nullopt) {
      return is_of_same_square(edge.function->next_edge(1 - side), square->residual, search)
                 ? std::nullopt
                 : of_trained_weight(square->residual,
                                     divides ? divisor_of(edge) : factor_of(edge, 1 - side),
                                     divides);
    }
    if (!divides && node.name() == "DivBackward0" &&
        node.next_edge(0) == edge.function->next_edge(1 - side)) {
      return of_trained_weight(factor_of(edge, 1 - side), divisor_of(own), /*divides=*/true);
    }
  }
  return std::nullopt;
} catch (const UnknownNode&) {
  return std::nullopt;
}

Match match_square(const Edge& edge, const SquareSearch& search) {
  const Match square =
      is_product_of_two(*edge.function) ? match_product(edge, search) : match_plain_square(edge);
  if (!square) {
    return match_norm(edge);
  }
  // The residuals of a squared norm are the entries, and not the norm.
  return is_modulus_at(edge_of(square->residual)) ? std::nullopt : square;
}

/// As in an L1 loss. It falls with a square that is behind it wherever the difference is negative,
/// though that may not be so at the start.
bool is_absolute_difference(const Node& node) {
  const Edge operand = is_operation(node, "Abs") ? only_operand(node) : Edge();
  return operand.is_valid() && !c10::isComplexType(dtype_at(operand)) &&
         is(*operand.function, Kind::Addition) && !is_operation(*operand.function, "Add");
}

}  // namespace

void refuse_loss(const std::string& cause) {
  refuse(
      "a Gauss-Newton method needs a smooth loss, such as a sum of squares or a likelihood, but ",
      cause,
      ". Use SSBroyden or LBFGS for other losses, or Adam on minibatches. If the "
      "loss is a sum of squares, have the closure return the residuals instead");
}

void refuse_unless_few(const std::string& cause) {
  refuse<NeedsNewton>("with more than ", kMostValuesOfNewton,
                      " values, a Gauss-Newton method needs a loss that is a sum of squares, or a "
                      "smooth convex function of the model's outputs, but ",
                      cause, ". Use SSBroyden or LBFGS, or Adam on minibatches");
}

void refuse_rough(const std::string& operation) {
  refuse_loss(c10::str("a term is no smooth function of real numbers (look at ", operation, ")"));
}

void refuse_missing_derivative(const std::exception& error, const std::string& operation) {
  if (const std::string cause = missing_derivative_in(error); !cause.empty()) {
    refuse_loss(c10::str("a term has no second derivative (look at ", operation, "; ", cause, ")"));
  }
}

void refuse_concave(const std::string& operation) {
  refuse_unless_few(
      c10::str("a term is not convex here, has a negative weight, or is maximised (look at ",
               operation, ")"));
}

void refuse_kink(const std::string& operation, const std::string& term) {
  refuse_loss(
      c10::str(term, " has kinks and no curvature, like the absolute value of an L1 loss (look at ",
               operation, ")"));
}

std::optional<std::vector<Square>> squares_behind(const Edge& root, const SquareSearch& search) {
  const at::AutoGradMode enable_grad(true);
  std::optional<std::vector<Square>> squares(std::in_place);
  walk_graph({root}, [&](const Edge& edge) {
    if (!squares || search.leaves.parameter_at(edge) || is_absolute_difference(*edge.function)) {
      squares.reset();
      return false;
    }
    Match match = match_square(edge, search);
    const Node& node = *edge.function;
    const bool may_be_weighted = (is_operation(node, "Mul") || is_operation(node, "Div")) &&
                                 std::ranges::count_if(node.next_edges(), &Edge::is_valid) == 2;
    match = !match && may_be_weighted && search.takes_trained_weights
                ? match_weighted_square(edge, search)
                : match;
    if (!match) {
      return true;
    }
    // The square of a tensor that no parameter reaches is a constant.
    if (!search.leaves.reaches_any(edge)) {
      return false;
    }
    if (match->residual.is_complex()) {
      refuse_loss("it squares complex numbers, for which torch.view_as_real gives real residuals");
    }
    match->edge = edge;
    squares->push_back(std::move(*match));
    return false;
  });
  return squares;
}

bool is_modulus(const Tensor& tensor) {
  const at::AutoGradMode enable_grad(true);
  return is_modulus_at(edge_of(tensor));
}

}  // namespace torchqn::detail
