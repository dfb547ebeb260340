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

/// A term's curvature at one argument: a number for each entry, or else a matrix for each problem.
struct TermCurvature {
  Tensor entries;
  Tensor matrices;

  [[nodiscard]] Tensor diagonal() const {
    return matrices.defined() ? matrices.diagonal(0, 1, 2) : entries;
  }

  [[nodiscard]] Tensor is_convex(double epsilon) const {
    if (!matrices.defined()) {
      return detail::is_convex(entries, epsilon);
    }
    const Tensor margin = at::where(diagonal() == 0, 1.0, std::sqrt(epsilon) * diagonal().abs());
    return ~ops::cholesky(matrices + margin.diag_embed()).has_failed;
  }
};

}  // namespace

class BatchSquareReader::Reading {
 public:
  Reading(BatchSquareReader& reader, const Tensor& x, const Tensor& losses)
      : reader_(reader),
        x_(x),
        losses_(losses),
        layout_({{.tensor = x, .shard = {}}}, no_tensors_, alone_, /*counts=*/false),
        leaves_(layout_) {}

  BatchSquares of_residuals(const Tensor& residuals) {
    const auto response = [&](const Tensor& seed) {
      return seed.unsqueeze(1)
          .expand({-1, residuals.numel() / seed.numel()})
          .reshape(residuals.sizes());
    };
    add_square(residuals, {}, response);
    return finish(residuals);
  }

  BatchSquares of_losses(bool needs_robustness) {
    const Terms terms =
        terms_of(losses_, 1,
                 {.leaves = leaves_, .problems = x_.size(0), .needs_robustness = needs_robustness});
    for (size_t i = 0; i < terms.squares.size(); ++i) {
      const Square& square = terms.squares[i];
      add_square(square.residual, terms.weightings[i], [&](const Tensor& seed) {
        return square.weights(response_at(square.edge, seed)).expand_as(square.residual);
      });
    }
    std::ranges::for_each(terms.functions, [&](const OuterFunction& own) { add_function(own); });
    if (!terms.linear.roots.empty()) {
      squares_.gradients = gradients_at({edge_of(x_)}, terms.linear.roots, terms.linear.seeds)[0];
    }
    return finish(losses_);
  }

 private:
  BatchSquares finish(const Tensor& output) {
    squares_.depends_on_x = !squares_.blocks.empty() || !leaves_.behind(edge_of(output)).empty();
    return std::move(squares_);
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
      reader_.meaning_.is_robust = true;
    }
    squares_.blocks.push_back(
        {block, std::move(columns), /*is_convex_function=*/false,
         /*is_observed=*/!is_penalty(residual, leaves_) || is_measurement(residual)});
  }

  /// Each problem takes the lowest argument at which its term is convex, or else the top one.
  void add_function(const OuterFunction& function) {
    reader_.meaning_.is_likelihood |= !function.is_quadratic;
    const std::vector<std::optional<OuterHessian>> hessians = OuterHessian::of(function);
    // Undefined while that is all of them.
    Tensor is_left;
    for (size_t place = hessians.size(); place-- > 0;) {
      const std::optional<OuterHessian>& own = hessians[place];
      if (own && own->gradient().numel() > 0 && add_argument(function, place, *own, is_left)) {
        return;
      }
    }
  }

  /// Returns whether no problem is left.
  bool add_argument(const OuterFunction& function, size_t place, const OuterHessian& hessian,
                    Tensor& is_left) {
    const Tensor& gradient = hessian.gradient();
    const Edge& argument = function.arguments[place];
    ColumnJacobian jacobian =
        jacobian_of(ProblemGraph(argument, leaves_, x_.size(0)),
                    [&](const Tensor& seed) { return response_at(argument, seed); });
    const Arrangement& arrangement = jacobian.arrangement;
    Tensor slopes = arrangement.rows_of(gradient.detach());
    TermCurvature curvature;
    if (const Tensor diagonal = hessian.diagonal(); diagonal.defined()) {
      curvature.entries = arrangement.rows_of(diagonal);
    } else {
      curvature = {.entries = at::zeros_like(slopes),
                   .matrices = coupled_matrices(hessian, jacobian)};
    }
    Tensor is_taken = is_left;
    bool is_last = place == 0;
    if (!is_last) {
      const Tensor is_convex = curvature.is_convex(epsilon_of(gradient.scalar_type()));
      is_taken = is_left.defined() ? is_left & is_convex : is_convex;
      is_left = is_left.defined() ? is_left & ~is_convex : ~is_convex;
      is_last = !is_left.any().item<bool>();
    } else if (reader_.is_first_ && (!is_left.defined() || is_left.all().item<bool>())) {
      refuse_unless_curved(function, curvature.diagonal());
    }
    if (is_taken.defined() && !is_taken.all().item<bool>()) {
      slopes = slopes.where(is_taken.unsqueeze(1), 0);
      curvature.entries = curvature.entries.where(is_taken.unsqueeze(1), 0);
      if (curvature.matrices.defined()) {
        curvature.matrices = curvature.matrices.where(is_taken.view({-1, 1, 1}), 0);
      }
    }
    if (Tensor& sum = squares_.matrices; curvature.matrices.defined()) {
      sum = sum.defined() ? sum + curvature.matrices : curvature.matrices;
    }
    squares_.blocks.push_back({{.values = slopes, .weighting = {.weights = curvature.entries}},
                               std::move(jacobian.columns),
                               /*is_convex_function=*/true});
    return is_last;
  }

  static void refuse_unless_curved(const OuterFunction& function, const Tensor& curvatures) {
    if (curvatures.gt(0).any().item<bool>()) {
      return;
    }
    if (curvatures.lt(0).any().item<bool>()) {
      refuse_concave(function.name);
    }
    if (!function.is_curved && curvatures.eq(0).all().item<bool>()) {
      refuse_kink(function.name);
    }
  }

  BatchSquareReader& reader_;
  const Tensor& x_;
  const Tensor& losses_;
  TensorSet no_tensors_;
  Collectives alone_;
  Layout layout_;
  Leaves leaves_;
  BatchSquares squares_;
};

BatchSquares BatchSquareReader::read(const Tensor& x, const Tensor& output, bool needs_robustness) {
  const at::NoGradGuard no_graph;
  Reading reading(*this, x, output);
  BatchSquares squares = output.dim() > 1 ? reading.of_residuals(output)
                                          : reading.of_losses(needs_robustness || is_first_);
  if (std::exchange(is_first_, false)) {
    meaning_.normalization = output.dim() == 1 ? normalization_of(output) : Normalization();
    is_coupled_ = squares.matrices.defined();
  }
  return squares;
}

}  // namespace torchqn::detail
