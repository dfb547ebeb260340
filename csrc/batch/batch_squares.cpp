// A loss is split into terms as that of one fit is. What depends on values is then decided for each
// problem alone, so that one with bad data changes nothing for the others.
#include "batch/batch_squares.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>

#include "graph/backward.h"
#include "ops/factorizations.h"
#include "ops/ops.h"
#include "residuals/loss/exact_model.h"
#include "residuals/loss/outer_hessian.h"
#include "residuals/loss/penalty.h"

namespace torchqn::detail {
namespace {

/// Half of J'HJ.
Tensor coupled_matrices(const OuterHessian& hessian, const ColumnJacobian& jacobian) {
  const Tensor& gradient = hessian.gradient();
  const Arrangement& arrangement = jacobian.arrangement;
  const Tensor zeros = gradient.new_zeros({arrangement.problems(), arrangement.length()});
  std::vector<Tensor> columns;
  std::vector<Tensor> images;
  for (const Tensor& own : jacobian.columns) {
    columns.push_back(own.defined() ? own : zeros);
    images.push_back(own.defined()
                         ? arrangement.rows_of(
                               hessian.times(arrangement.entries_of(own).unsqueeze(0)).squeeze(0))
                         : zeros);
  }
  const at::ScalarType wide = ops::wide_dtype(gradient.device());
  return at::stack(columns, 1).to(wide).bmm(at::stack(images, 2).to(wide)) / 2;
}

Tensor is_semidefinite(const Tensor& matrices, double epsilon) {
  const Tensor diagonal = matrices.diagonal(0, 1, 2);
  const Tensor margin = at::where(diagonal == 0, 1.0, std::sqrt(epsilon) * diagonal.abs());
  return ~ops::cholesky(matrices + margin.diag_embed()).has_failed;
}

}  // namespace

class BatchSquareReader::Reading {
 public:
  Reading(BatchSquareReader& reader, const Tensor& x, const Tensor& losses, bool is_for_errors)
      : reader_(reader),
        x_(x),
        losses_(losses),
        is_for_errors_(is_for_errors),
        own_leaves_(x),
        leaves_(own_leaves_.get()) {}

  BatchSquares of_residuals(const Tensor& residuals) {
    const auto response = [&](const Tensor& seed) {
      return seed.unsqueeze(1)
          .expand({-1, residuals.numel() / seed.numel()})
          .reshape(residuals.sizes());
    };
    add_square(residuals, {}, response);
    return finish(residuals);
  }

  BatchSquares of_losses() try {
    const Terms terms = terms_of(losses_, 1,
                                 {.leaves = leaves_,
                                  .problems = x_.size(0),
                                  .needs_robustness = is_for_errors_ || reader_.is_first_});
    for (size_t i = 0; i < terms.squares.size(); ++i) {
      const Square& square = terms.squares[i];
      add_square(square.residual, terms.weightings[i], [&](const Tensor& seed) {
        return square.weights(response_at(square.edge, seed)).expand_as(square.residual);
      });
    }
    if (is_for_errors_ && !std::ranges::all_of(terms.functions, &OuterFunction::is_quadratic)) {
      squares_.is_likelihood = true;
      return finish(losses_);
    }
    std::ranges::for_each(terms.functions, [&](const OuterFunction& own) { add_function(own); });
    if (!terms.linear.roots.empty()) {
      squares_.gradients = gradients_at({edge_of(x_)}, terms.linear.roots, terms.linear.seeds)[0];
    }
    if (squares_.is_newtons.defined()) {
      use_newtons_model();
    }
    return finish(losses_);
  } catch (const NeedsNewton&) {
    squares_ = BatchSquares();
    squares_.is_newtons = x_.new_ones({x_.size(0)}, at::kBool);
    squares_.is_likelihood = true;
    use_newtons_model();
    return finish(losses_);
  }

 private:
  BatchSquares finish(const Tensor& output) {
    squares_.depends_on_x = !squares_.blocks.empty() || leaves_.reaches_any(edge_of(output));
    return std::move(squares_);
  }

  void leave_to_newton(const Tensor& is_chosen) {
    if (Tensor& all = squares_.is_newtons; is_chosen.any().item<bool>()) {
      all = all.defined() ? all | is_chosen : is_chosen;
    }
  }

  /// It takes the place of the whole loss, since one term's Hessian may make up for another's. The
  /// kernel raises its damping until that is positive definite.
  void use_newtons_model() {
    // Error bars take their own Hessian.
    if (is_for_errors_ && squares_.is_likelihood) {
      return;
    }
    const auto [gradients, hessians] = ExactModel::of(losses_, leaves_, 1, /*joins_passes=*/false);
    if (reader_.is_first_ && !hessians.any().item<bool>()) {
      refuse_loss("this one is linear in x, or has kinks and no curvature like an L1 loss");
    }
    // Unlike a single fit's, this Hessian has no Jacobian whose check would show that the rows are
    // mixed.
    const auto with_factors = [&](const Tensor& factors) {
      return leaves_.gradient({edge_of(losses_)}, factors.to(losses_.options()));
    };
    // Near a minimum a gradient is mostly rounding, beside one that would change the loss by its
    // own size.
    const auto noise = [&] {
      return (hessians.diagonal(0, 1, 2) * losses_.unsqueeze(1) * epsilon_of(losses_.scalar_type()))
          .abs()
          .sqrt();
    };
    if (reader_.is_first_ && !is_for_errors_ &&
        !are_independent(gradients, noise(), with_factors)) {
      refuse_mixed_problems();
    }
    const Tensor is_chosen = squares_.is_newtons.unsqueeze(1);
    for (BatchSquares::Block& block : squares_.blocks) {
      block.values = block.values.masked_fill(is_chosen, 0);
      block.weighting.weights = block.weighting.weights.masked_fill(is_chosen, 0);
    }
    const auto chosen = [](const Tensor& where, const Tensor& exact, const Tensor& other) {
      return exact.where(where, other.defined()
                                    ? other.to_dense().reshape(exact.sizes()).to(exact.options())
                                    : exact.new_zeros({}));
    };
    squares_.gradients = chosen(is_chosen, gradients, squares_.gradients);
    squares_.matrices =
        chosen(is_chosen.unsqueeze(2), hessians.nan_to_num(0, 0, 0) / 2, squares_.matrices);
    squares_.epsilon = std::max(squares_.epsilon, epsilon_of(losses_.scalar_type()));
  }

  [[nodiscard]] Tensor response_at(const Edge& edge, const Tensor& seed) const {
    return gradients_at({edge}, {edge_of(losses_)}, seed.to(losses_.options()))[0];
  }

  ColumnJacobian jacobian_of(const ProblemGraph& graph, const ColumnFinder::Response& response) {
    squares_.epsilon = std::max(squares_.epsilon, epsilon_of(dtype_at(graph.root())));
    return reader_.jacobians_.find(graph, response);
  }

  void add_square(const Tensor& residual, const Weighting& weighting,
                  const ColumnFinder::Response& response) {
    const ProblemGraph graph(edge_of(residual), leaves_, x_.size(0));
    if (residual.numel() == 0 || !graph.is_trained(graph.root())) {
      return;
    }
    auto [arrangement, columns] = jacobian_of(graph, response);
    ResidualBlock block = ResidualBlock{.values = residual, .weighting = weighting}.arranged(
        [&](const Tensor& own) { return arrangement.rows_of(own.detach()); });
    // The ratios were found before the arrangement was known. If it is not the one that they took
    // for granted, there are no error bars.
    const bool is_as_assumed =
        !arrangement.is_scattered() &&
        arrangement.dimension() == dimension_of_problems(residual, x_.size(0));
    if (Tensor& ratios = block.weighting.curvature_ratios; ratios.defined()) {
      ratios = is_as_assumed ? ratios : ratios * NAN;
    }
    squares_.possible_penalties.add(residual, x_.size(0), x_.numel() / x_.size(0));
    if (is_for_errors_) {
      squares_.precisions.add(residual, weighting.weights);
    }
    // A square with a negative weight has no minimum. Most weights are one number, repeated.
    if (const Tensor& weights = block.weighting.weights; weights.defined()) {
      leave_to_newton((weights.stride(1) == 0 ? weights.select(1, 0) : weights.amin(1)) < 0);
    }
    squares_.blocks.push_back(
        {block, std::move(columns), /*is_convex_function=*/false,
         /*is_observed=*/!is_penalty(residual, leaves_) || is_measurement(residual)});
  }

  /// Each problem takes the lowest argument at which its term is convex, or else Newton's model.
  void add_function(const OuterFunction& function) {
    squares_.is_likelihood |= !function.is_quadratic;
    const std::vector<std::optional<OuterHessian>> hessians = OuterHessian::of(function);
    Tensor is_left = x_.new_ones({x_.size(0)}, at::kBool);
    for (size_t place = hessians.size(); place-- > 0 && is_left.any().item<bool>();) {
      if (const std::optional<OuterHessian>& own = hessians[place]; own) {
        is_left = own->gradient().numel() == 0 ? at::zeros_like(is_left)
                                               : add_argument(function, place, *own, is_left);
      }
    }
    leave_to_newton(is_left);
  }

  /// Returns the problems that are still left.
  Tensor add_argument(const OuterFunction& function, size_t place, const OuterHessian& hessian,
                      const Tensor& is_left) {
    const Tensor diagonal = hessian.diagonal();
    // J'HJ takes twice the passes of Newton's model. Only a quadratic form is worth that, being a
    // sum of squares.
    if (!diagonal.defined() && !function.is_quadratic) {
      return is_left;
    }
    if (reader_.is_first_ && place == 0 && diagonal.defined() && !function.is_curved &&
        !diagonal.any().item<bool>()) {
      refuse_kink(function.name);
    }
    const Edge& argument = function.arguments[place];
    ColumnJacobian jacobian =
        jacobian_of(ProblemGraph(argument, leaves_, x_.size(0)),
                    [&](const Tensor& seed) { return response_at(argument, seed); });
    const Tensor slopes = jacobian.arrangement.rows_of(hessian.gradient().detach());
    const double epsilon = epsilon_of(slopes.scalar_type());
    ResidualBlock block = {
        .values = slopes,
        .weighting = {.weights = diagonal.defined() ? jacobian.arrangement.rows_of(diagonal)
                                                    : at::zeros_like(slopes)}};
    const Tensor matrices = diagonal.defined() ? Tensor() : coupled_matrices(hessian, jacobian);
    // A problem whose loss is not finite has no use for another model.
    const Tensor is_taken =
        is_left &
        (~losses_.isfinite() | (diagonal.defined() ? is_convex(block.weighting.weights, epsilon)
                                                   : is_semidefinite(matrices, epsilon)));
    if (!is_taken.all().item<bool>()) {
      block =
          block.arranged([&](const Tensor& own) { return own.where(is_taken.unsqueeze(1), 0); });
    }
    if (Tensor& sum = squares_.matrices; matrices.defined()) {
      sum = sum.defined() ? sum + matrices : matrices;
      squares_.is_coupled = true;
    }
    if (is_for_errors_ && function.is_quadratic) {
      const at::AutoGradMode enable_grad(true);
      const Tensor outputs = stand_in_for(argument);
      squares_.possible_penalties.add(outputs, x_.size(0), x_.numel() / x_.size(0));
      squares_.precisions.add(outputs, diagonal.defined() ? diagonal / 2 : outputs.detach() * NAN);
    }
    squares_.blocks.push_back({block, std::move(jacobian.columns), /*is_convex_function=*/true});
    return is_left & ~is_taken;
  }

  BatchSquareReader& reader_;
  const Tensor& x_;
  const Tensor& losses_;
  bool is_for_errors_;
  OwnLeaves own_leaves_;
  const Leaves& leaves_;
  BatchSquares squares_;
};

BatchSquares BatchSquareReader::read(const Tensor& x, const Tensor& output, bool is_for_errors) {
  const at::NoGradGuard no_graph;
  Reading reading(*this, x, output, is_for_errors);
  BatchSquares squares = output.dim() > 1 ? reading.of_residuals(output) : reading.of_losses();
  const auto is_plain = [](const BatchSquares::Block& own) {
    return !own.is_convex_function && !own.weighting.curvature_ratios.defined();
  };
  if (std::exchange(is_first_, false)) {
    has_plain_squares_ =
        squares.possible_penalties.is_empty() && std::ranges::all_of(squares.blocks, is_plain);
  }
  has_residuals_ = output.dim() > 1;
  has_plain_squares_ &= !squares.is_newtons.defined();
  return squares;
}

}  // namespace torchqn::detail
