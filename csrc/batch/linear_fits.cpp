#include "batch/linear_fits.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/stack.h>

#include "residuals/loss/convex_term.h"
#include "residuals/loss/exact_model.h"
#include "vectors/box.h"

namespace torchqn::detail::batch {

LinearizedFits LinearizedFits::of(const Evaluator::Result& evaluation,
                                  const std::function<Tensor(const Tensor&)>& own_rows,
                                  const Tensor& points, const Tensor& lower, const Tensor& upper,
                                  double epsilon) {
  const BatchSquares read = evaluation.squares.value_or(BatchSquares());
  const auto own = [&](const Tensor& all) { return all.defined() ? own_rows(all) : all; };
  const int64_t count = points.size(0);
  const int64_t size = points.size(1);
  const Tensor losses = own(evaluation.losses);
  Tensor slopes =
      evaluation.gradients.defined() ? own(evaluation.gradients) / 2 : at::zeros_like(points);
  std::vector<ResidualBlock> blocks;
  std::vector<Tensor> jacobians = {points.new_empty({count, 0, size})};
  for (const BatchSquares::Block& block : read.blocks) {
    blocks.push_back(block.arranged(own_rows));
    Columns columns = block.columns;
    for (Tensor& column : columns) {
      column = column.defined() ? own(column) : at::zeros_like(blocks.back().values);
    }
    jacobians.push_back(at::stack(columns, 2));
    if (block.is_convex_function) {
      const ConvexSquares convex(blocks.back().values,
                                 blocks.back().weighting.weights.nan_to_num(0).clamp_min_(0),
                                 losses.abs().unsqueeze(1));
      slopes = slopes + ((jacobians.back() * convex.linear_slopes.unsqueeze(2)).sum(1) / 2);
      blocks.back() = convex.block;
    }
  }
  const WeightedSquares squares = WeightedSquares::of(blocks, points.new_empty({count, 0}));
  Tensor rows = at::cat(
      {at::cat(jacobians, 1) * squares.root_weights.unsqueeze(2), squares.values.unsqueeze(2)}, 2);
  const Tensor gradients = 2 * (slopes + (rows.slice(2, 0, size) * rows.slice(2, size)).sum(1));
  const Tensor is_observed = rows.any(2);
  epsilon = std::max(epsilon, read.epsilon);
  read.possible_penalties.remove_from(is_observed, [&] {
    const Tensor jacobians = rows.slice(2, 0, size);
    return is_like_penalty(jacobians.ne(0).sum(2), squares.values,
                           jacobians.matmul(points.unsqueeze(2)).squeeze(2), epsilon);
  });
  const Tensor all_squares = squares.values.square().sum(1);
  Tensor observations = is_observed.sum(1, false, at::kDouble);
  Tensor observed_squares = squares.values.square().where(is_observed, 0).sum(1);
  rows = squares.is_robust() ? rows * squares.nominal_factors().unsqueeze(2) : rows;
  // These rows make each triangle square. They also hold a root of what the coupled terms add to
  // J'J.
  const Tensor more_rows = points.new_zeros({count, size + 1, size + 1});
  if (read.matrices.defined()) {
    more_rows.slice(1, 0, size).slice(2, 0, size).copy_(roots_of_magnitudes(own(read.matrices)));
    // A coupled term has no squares of its own to add up.
    observed_squares = (losses - all_squares + observed_squares).abs();
    observations = observations + (squares.root_weights == 0).sum(1);
  }
  return {.analysis = FitAnalysis(
              {.triangles = std::get<1>(at::linalg_qr(at::cat({rows, more_rows}, 1), "r")),
               .slopes = slopes,
               .points = points,
               .is_held = is_pressed(points - lower, upper - points, gradients),
               .observations = observations,
               .sums_of_squares = observed_squares,
               .epsilons = std::vector<double>(size, epsilon)}),
          .losses = losses.defined() ? losses : all_squares,
          .gradients = gradients,
          .all_squares = read.matrices.defined() ? losses : all_squares,
          .sums = sums_of(squares, is_observed)};
}

}  // namespace torchqn::detail::batch
