#include "batch/review.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/diag_embed.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/tensor.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>

#include "batch/kernel/fit/normal_equations.h"
#include "model/fit/plateau.h"
#include "ops/ops.h"
#include "residuals/loss/chi_square.h"
#include "stopping/fit_test.h"

namespace torchqn::detail::batch {
namespace {

Tensor on_host(const Tensor& tensor) { return tensor.cpu().to(at::kDouble); }

/// Evaluates some of the problems, at points on the host.
class SomeFits {
 public:
  SomeFits(const BatchState& state, Evaluator& evaluator, Tensor problems, bool has_fixed_shapes)
      : state_(state), evaluator_(evaluator), problems_(std::move(problems)) {
    selected_ = has_fixed_shapes ? at::arange(state.count(), at::kLong) : problems_;
    evaluator.select(selected_);
  }

  [[nodiscard]] const Tensor& problems() const { return problems_; }

  /// The rows of a tensor that has one for each selected problem.
  [[nodiscard]] Tensor own(const Tensor& rows) const {
    return selected_.is_same(problems_) ? on_host(rows) : on_host(rows).index_select(0, problems_);
  }

  [[nodiscard]] Evaluator::Result evaluate(const Tensor& points) const {
    return evaluator_.evaluate(with_others(points));
  }

  [[nodiscard]] Tensor losses_at(const Tensor& points) const {
    return own(evaluator_.losses_at(with_others(points)));
  }

 private:
  [[nodiscard]] Tensor with_others(const Tensor& points) const {
    const Tensor given = ops::to_device(points.to(state_.dtype()), state_.device());
    if (selected_.is_same(problems_)) {
      return given.clone();
    }
    return state_.trials(ops::to_device(selected_, state_.device()))
        .index_copy_(0, ops::to_device(problems_, state_.device()), given);
  }

  const BatchState& state_;
  Evaluator& evaluator_;
  Tensor problems_;
  Tensor selected_;
};

/// What the triangular factor of J says of some fits, as FitAnalysis does of one.
struct FactoredFits {
  /// Empty unless the loss is a weighted sum of squares and nothing else.
  static std::optional<FactoredFits> of(const SomeFits& fits, const BatchState::SomeRows& rows) {
    const Evaluator::Result result = fits.evaluate(rows.points);
    if (!result.squares || result.squares->matrices.defined() || result.gradients.defined() ||
        result.squares->blocks.empty() ||
        std::ranges::any_of(result.squares->blocks, &BatchSquares::Block::is_convex_function)) {
      return std::nullopt;
    }
    FactoredFits found;
    found.observations = found.squares = at::zeros_like(rows.losses);
    std::vector<Tensor> parts;
    for (const BatchSquares::Block& block : result.squares->blocks) {
      std::vector<Tensor> columns;
      for (const Tensor& column : block.columns) {
        columns.push_back(fits.own(column.defined() ? column : at::zeros_like(block.values)));
      }
      columns.push_back(fits.own(block.values));
      const Tensor part = at::stack(columns, 2);
      parts.push_back(block.weights.defined() ? part * fits.own(block.weights).sqrt().unsqueeze(2)
                                              : part);
      if (block.is_observed) {
        found.observations = found.observations + parts.back().ne(0).any(2).sum(1);
        found.squares = found.squares + parts.back().select(2, -1).square().sum(1);
      }
    }
    const Tensor whole = at::cat(parts, 1);
    const Tensor jacobians = whole.slice(2, 0, -1);
    const Tensor residuals = whole.slice(2, -1);
    found.gradients = 2 * jacobians.mT().bmm(residuals).squeeze(2);
    found.all_squares = residuals.square().sum({1, 2});
    found.losses = result.losses.defined() ? fits.own(result.losses) : found.all_squares;
    found.is_held = ((rows.points == rows.lower) & (found.gradients > 0)) |
                    ((rows.points == rows.upper) & (found.gradients < 0)) |
                    (rows.lower == rows.upper);
    found.matrices = jacobians.mT().bmm(jacobians);
    found.factor(jacobians, residuals, rows.points,
                 std::max(result.squares->epsilon, rows.epsilon));
    return found;
  }

  void factor(const Tensor& jacobians, const Tensor& residuals, const Tensor& points,
              double epsilon) {
    const int64_t size = points.size(1);
    const Tensor lengths = jacobians.norm(2, {1});
    const Tensor scales = at::where(is_held, 0.0, 1 / lengths).nan_to_num_(0, 0, 0);
    // A row of its own keeps a value that is held where it is.
    const Tensor holding =
        at::cat({at::diag_embed(is_held.to(at::kDouble)), at::zeros_like(points).unsqueeze(2)}, 2);
    const Tensor triangle = std::get<1>(at::linalg_qr(
        at::cat({at::cat({jacobians * scales.unsqueeze(1), residuals}, 2), holding}, 1), "r"));
    const Tensor projected = triangle.slice(1, 0, size).slice(2, size);
    const Tensor roots =
        at::linalg_solve_triangular(triangle.slice(1, 0, size).slice(2, 0, size),
                                    at::diag_embed(points.new_ones(points.sizes())), true);
    const Tensor is_determined = roots.norm(2, {1, 2}) * kRoundingsOfColumn * epsilon < 1;
    const Tensor scaled = roots * scales.unsqueeze(2);
    steps = -scaled.bmm(projected).squeeze(2).where(is_determined.unsqueeze(1), 0);
    inverses = scaled.bmm(scaled.mT());
    decreases = projected.square().sum({1, 2}).where(is_determined, NAN);
    roundings = (kRoundingsOfValue * epsilon * points * lengths * ~is_held).square().sum(1);
  }

  [[nodiscard]] std::vector<FitAssessment> assessments() const {
    const Tensor all = at::stack({decreases, roundings, squares, observations - (~is_held).sum(1)});
    const auto numbers = all.accessor<double, 2>();
    std::vector<FitAssessment> found;
    found.reserve(all.size(1));
    for (int64_t i = 0; i < all.size(1); ++i) {
      found.push_back({.decrease = numbers[0][i],
                       .rounding = numbers[1][i],
                       .sum_of_squares = numbers[2][i],
                       .degrees_of_freedom = numbers[3][i]});
    }
    return found;
  }

  Tensor losses, all_squares, squares, observations, gradients, is_held, matrices;
  /// The decrease is NaN, and the step zero, if the values are not determined.
  Tensor steps, inverses, decreases, roundings;
};

/// Takes Gauss-Newton steps from the factors of J, and shortens those that fail.
std::optional<FactoredFits> polish(const SomeFits& fits, BatchState::SomeRows& rows) {
  constexpr int kMostRounds = 30;
  std::optional<FactoredFits> factored = FactoredFits::of(fits, rows);
  Tensor shares = rows.losses.new_ones(rows.losses.sizes());
  for (int round = 0; factored && round < kMostRounds; ++round) {
    const Tensor is_moving = (shares > 1e-3) & (rows.evaluations < rows.max_eval) &
                             (factored->decreases - (factored->roundings / 16) >
                              threshold::kSettledFit * factored->squares);
    if (!is_moving.any().item<bool>()) {
      break;
    }
    const Tensor trials = (rows.points + (factored->steps * (shares * is_moving).unsqueeze(1)))
                              .clamp(rows.lower, rows.upper)
                              .to(rows.dtype)
                              .to(at::kDouble);
    const Tensor is_lower = is_moving & (fits.losses_at(trials) < fits.losses_at(rows.points));
    shares = at::where(is_lower, (2 * shares).clamp_max(1), shares / 4);
    rows.evaluations += is_moving;
    if (is_lower.any().item<bool>()) {
      rows.points = trials.where(is_lower.unsqueeze(1), rows.points);
      factored = FactoredFits::of(fits, rows);
    }
  }
  return factored;
}

void review_ill_conditioned(const SomeFits& fits, BatchState& state, ProblemQueue& queue,
                            bool has_tolerances, Review& review) {
  BatchState::SomeRows rows = state.rows(fits.problems());
  const Tensor first_points = rows.points;
  const std::optional<FactoredFits> factored = polish(fits, rows);
  if (!factored) {
    return;
  }
  const Tensor is_solved = at::zeros_like(rows.losses, at::kBool);
  const Tensor is_far = at::zeros_like(rows.losses);
  const std::vector<FitAssessment> assessments = factored->assessments();
  for (int64_t i = 0; i < std::ssize(assessments); ++i) {
    const FitAssessment& fit = assessments[i];
    const int64_t problem = fits.problems().accessor<int64_t, 1>()[i];
    const Status status = queue.statuses()[problem];
    if (is_within_rounding(fit)) {
      is_solved.accessor<bool, 1>()[i] = true;
      is_far.accessor<double, 1>()[i] = fit.is_farther_than(kNearEnoughForErrors) ? 1 : 0;
      queue.set_status(problem, is_convergence(status) ? status : Status::ChangeTolerance);
    } else if (!has_tolerances && fit.without_rounding().is_farther_than(1)) {
      queue.set_status(problem, Status::PrecisionLimit);
    }
  }
  const Tensor matrices = factored->matrices.clone();
  matrices.diagonal(0, 1, 2).masked_fill_(factored->is_held, INFINITY);
  const Tensor is_chi_square = (factored->losses - factored->all_squares).abs() <=
                               kChiSquareTolerance * factored->all_squares;
  // The others keep the points that their matrices are for.
  rows.points = rows.points.where(is_solved.unsqueeze(1), first_points);
  rows.losses = factored->losses.where(is_solved, rows.losses);
  rows.gradients = factored->gradients.where(is_solved.unsqueeze(1), rows.gradients);
  rows.matrices = matrices.where(is_solved.view({-1, 1, 1}), rows.matrices);
  rows.summaries =
      at::stack({factored->observations, factored->squares, is_chi_square.to(at::kDouble), is_far},
                1)
          .where(is_solved.unsqueeze(1), rows.summaries);
  state.set_rows(fits.problems(), rows);
  review.problems.push_back(fits.problems().masked_select(is_solved));
  review.inverses.push_back(factored->inverses.index({is_solved}));
}

void review_weak(const SomeFits& fits, BatchState& state, ProblemQueue& queue, Review& review) {
  BatchState::SomeRows rows = state.rows(fits.problems());
  const auto losses_at = [&](const Tensor& points) {
    const Tensor has_moved = points.ne(rows.points).any(1);
    const Tensor is_spent = has_moved & (rows.evaluations >= rows.max_eval);
    rows.evaluations += has_moved & ~is_spent;
    return fits.losses_at(rows.points.where(is_spent.unsqueeze(1), points))
        .masked_fill(is_spent, NAN);
  };
  const Tensor weak_changes = at::zeros_like(rows.losses);
  const auto* summaries = static_cast<const FitSummary*>(rows.summaries.const_data_ptr());
  std::transform(
      summaries, summaries + weak_changes.numel(), weak_changes.mutable_data_ptr<double>(),
      [](const FitSummary& own) { return weak_share(own.observations) * own.sum_of_squares; });
  const std::vector<Degeneracy> found =
      look_for_plateaus({.points = rows.points,
                         .lower = rows.lower,
                         .upper = rows.upper,
                         .curvatures = rows.matrices.diagonal(0, 1, 2),
                         .matrices = rows.matrices,
                         .losses = losses_at(rows.points),
                         .sums_of_squares = rows.summaries.select(
                             1, offsetof(FitSummary, sum_of_squares) / sizeof(double)),
                         .weak_changes = weak_changes,
                         .epsilon = rows.epsilon,
                         .losses_at = losses_at});
  for (int64_t i = 0; i < std::ssize(found); ++i) {
    const int64_t problem = fits.problems().accessor<int64_t, 1>()[i];
    if (found[i] == Degeneracy::Plateau) {
      queue.set_status(problem, Status::PrecisionLimit);
      review.on_plateaus.push_back(problem);
      rows.matrices[i].fill_(NAN);
      rows.summaries[i].fill_(NAN);
    } else if (found[i] == Degeneracy::Flat) {
      review.partly_flat.push_back(problem);
    }
  }
  state.set_rows(fits.problems(), rows);
}

}  // namespace

Review review_fits(BatchState& state, Evaluator& evaluator, ProblemQueue& queue,
                   const BatchOptions& options, int64_t chunk) {
  Review review;
  const auto in_chunks = [&](const std::vector<int64_t>& problems, const auto& body) {
    for (const Tensor& own :
         problems.empty() ? std::vector<Tensor>() : at::tensor(problems, at::kLong).split(chunk)) {
      body(SomeFits(state, evaluator, own, options.fixed_shapes()));
    }
  };
  std::vector<int64_t> weak = queue.doubted(kHasWeakDirection);
  in_chunks(queue.doubted(kIsIllConditioned), [&](const SomeFits& fits) {
    review_ill_conditioned(fits, state, queue,
                           options.tolerance_grad() || options.tolerance_change(), review);
  });
  std::erase_if(weak, [&](int64_t own) { return !is_convergence(queue.statuses()[own]); });
  in_chunks(weak, [&](const SomeFits& fits) { review_weak(fits, state, queue, review); });
  return review;
}

}  // namespace torchqn::detail::batch
