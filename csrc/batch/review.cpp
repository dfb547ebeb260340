#include "batch/review.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/tensor.h>

#include "batch/some_fits.h"
#include "model/fit/plateau.h"
#include "ops/ops.h"
#include "stopping/fit_test.h"

namespace torchqn::detail::batch {
namespace {

constexpr int64_t kNumbersOfSummary = sizeof(FitSummary) / sizeof(double);

class DoubtfulFits : SomeFits {
 public:
  DoubtfulFits(BatchState& state, Evaluator& evaluator, ProblemQueue& queue,
               const BatchOptions& options, Tensor problems)
      : SomeFits(state, evaluator, options.fixed_shapes(), std::move(problems)),
        state_(state),
        evaluator_(evaluator),
        queue_(queue),
        options_(options),
        evaluations_(read(state.results().evaluations)) {}

  /// Gives them the verdict and the error bars of a single fit.
  void review(Review& found) {
    const bool has_tolerances = options_.tolerance_grad() || options_.tolerance_change();
    const LinearizedFits fits = polished();
    const Tensor summaries = points.new_full({size(), kNumbersOfSummary}, NAN);
    std::vector<int64_t> without_minimum;
    for (int64_t i = 0; i < size(); ++i) {
      const FitAnalysis::Finding& finding = fits.analysis.findings()[i];
      const std::optional<FitAssessment>& fit = finding.assessment;
      const bool is_polished = fit && is_ill_conditioned(i);
      if (finding.is_cancelling || (is_polished && !has_tolerances && fit->may_be_running_off())) {
        without_minimum.push_back(problem(i));
      } else if (is_polished && is_within_rounding(*fit) && !has_converged(i)) {
        queue_.set_status(problem(i), Status::ChangeTolerance);
      }
      if (fit) {
        static_cast<FitSummary*>(summaries.mutable_data_ptr())[i] =
            FitSummary::of(*fit, state_.epsilon());
      }
    }
    // A plateau is the more telling reason, so it is looked for first.
    look_at_weak_directions(fits, found);
    for (const int64_t own : without_minimum) {
      queue_.set_status(own, Status::PrecisionLimit);
    }
    const BatchState::Results& results = state_.results();
    write(results.points, points);
    write(results.gradients, fits.gradients);
    write(results.values, fits.losses);
    write(results.evaluations, evaluations_);
    write(results.inverses, fits.analysis.inverses());
    write(results.summaries, summaries);
  }

 private:
  [[nodiscard]] bool has_converged(int64_t i) const {
    return is_convergence(queue_.statuses()[problem(i)]);
  }
  [[nodiscard]] bool is_ill_conditioned(int64_t i) const {
    return (queue_.doubts()[problem(i)] & kIsIllConditioned) != 0;
  }
  [[nodiscard]] Tensor for_each_fit(const std::function<bool(int64_t)>& test) const {
    Tensor flags = at::empty({size()}, at::kBool);
    std::generate_n(flags.mutable_data_ptr<bool>(), size(),
                    [&, i = 0]() mutable { return test(i++); });
    return flags;
  }

  [[nodiscard]] LinearizedFits linearized() const {
    return SomeFits::linearized(evaluator_.evaluate(as_selected(points)));
  }

  /// It counts an evaluation for each fit that moves, and gives NaN to one that has none left.
  Tensor losses_at(const Tensor& trials) {
    const Tensor moves = trials.ne(points).any(1);
    const Tensor is_spent =
        moves & (evaluations_ >= options_.max_eval().value_or(std::numeric_limits<int64_t>::max()));
    evaluations_ += moves & ~is_spent;
    return own_rows(evaluator_.losses_at(as_selected(points.where(is_spent.unsqueeze(1), trials))))
        .masked_fill(is_spent, NAN);
  }

  /// Where J'J has lost too many digits, it takes Gauss-Newton steps from the factors of J, and
  /// shortens those that fail.
  LinearizedFits polished() {
    constexpr int kMostRounds = 30;
    LinearizedFits fits = linearized();
    const Tensor first_points = points;
    Tensor shares = points.new_ones({size()});
    Tensor losses = losses_at(points);
    for (int round = 0; round < kMostRounds; ++round) {
      const Tensor is_moving = (shares > 1e-3) & for_each_fit([&](int64_t i) {
                                 const std::optional<FitAssessment>& fit =
                                     fits.analysis.findings()[i].assessment;
                                 return is_ill_conditioned(i) && fit && !has_nothing_to_gain(*fit);
                               });
      if (!is_moving.any().item<bool>()) {
        break;
      }
      const Tensor steps =
          (fits.analysis.steps() * shares.unsqueeze(1)).where(is_moving.unsqueeze(1), 0);
      const Tensor trials = (points + steps).clamp(lower, upper).to(state_.dtype()).to(at::kDouble);
      const Tensor new_losses = losses_at(trials);
      const Tensor is_lower = is_moving & (new_losses < losses);
      shares = at::where(is_lower, (2 * shares).clamp_max(1), shares / 4);
      if (is_lower.any().item<bool>()) {
        points = trials.where(is_lower.unsqueeze(1), points);
        losses = new_losses.where(is_lower, losses);
        fits = linearized();
      }
    }
    // Steps that lead to no minimum may have run off along a plateau, and are taken back.
    const Tensor has_strayed = points.ne(first_points).any(1) & for_each_fit([&](int64_t i) {
                                 const std::optional<FitAssessment>& fit =
                                     fits.analysis.findings()[i].assessment;
                                 return !(fit && is_within_rounding(*fit));
                               });
    points = first_points.where(has_strayed.unsqueeze(1), points);
    return has_strayed.any().item<bool>() ? linearized() : fits;
  }

  void look_at_weak_directions(const LinearizedFits& fits, Review& found) {
    const LinearFits& linear = fits.analysis.fits();
    const Tensor is_weak = for_each_fit([&](int64_t i) {
      return has_converged(i) && fits.analysis.findings()[i].may_have_weak_direction;
    });
    if (!is_weak.any().item<bool>()) {
      return;
    }
    std::vector<double> shares = host_values(linear.observations);
    std::ranges::transform(shares, shares.begin(), weak_share);
    const Tensor matrices = fits.analysis.matrices();
    // A fit whose values all count as held is not moved.
    const std::vector<Degeneracy> degeneracies = look_for_plateaus(
        {.points = points,
         .lower = lower,
         .upper = upper,
         .curvatures = matrices.diagonal(0, 1, 2).where(is_weak.unsqueeze(1), INFINITY),
         .matrices = matrices,
         .losses = losses_at(points),
         .sums_of_squares = linear.sums_of_squares,
         .weak_changes = host_tensor(shares) * linear.sums_of_squares,
         .epsilon = state_.epsilon(),
         .losses_at = [this](const Tensor& trials) { return losses_at(trials); }});
    for (int64_t i = 0; i < size(); ++i) {
      if (degeneracies[i] == Degeneracy::Plateau) {
        queue_.set_status(problem(i), Status::PrecisionLimit);
        found.on_plateaus.push_back(problem(i));
      } else if (degeneracies[i] == Degeneracy::Flat) {
        found.partly_flat.push_back(problem(i));
      }
    }
  }

  BatchState& state_;
  Evaluator& evaluator_;
  ProblemQueue& queue_;
  const BatchOptions& options_;
  Tensor evaluations_;
};

}  // namespace

Review review_fits(BatchState& state, Evaluator& evaluator, ProblemQueue& queue,
                   const BatchOptions& options, int64_t chunk) {
  const auto problems_where = [&](const auto& test) {
    std::vector<int64_t> problems(state.count());
    std::iota(problems.begin(), problems.end(), 0);
    std::erase_if(problems, std::not_fn(test));
    return at::tensor(problems, at::kLong);
  };
  const Tensor doubtful = problems_where([&](int64_t own) {
    // Steps from an ill-conditioned J'J may crawl. A limit that the user has set still holds.
    return queue.statuses()[own] == Status::MaxIter
               ? !options.max_iter() && (queue.doubts()[own] & kIsIllConditioned) != 0
               : queue.doubts()[own] != 0;
  });
  Review review;
  for (int64_t first = 0; first < doubtful.numel(); first += chunk) {
    DoubtfulFits(state, evaluator, queue, options, doubtful.slice(0, first, first + chunk))
        .review(review);
  }
  if (!evaluator.reader().has_plain_squares()) {
    return review;
  }
  const Tensor failures = ops::to_device(
      problems_where([&](int64_t own) { return !is_convergence(queue.statuses()[own]); }),
      state.device());
  const std::vector<Tensor> summaries =
      state.results().summaries.index_fill_(0, failures, NAN).unbind(1);
  const auto field = [&](size_t offset) { return summaries[offset / sizeof(double)]; };
  const Tensor freedom = field(offsetof(FitSummary, degrees_of_freedom));
  review.squares = {
      .inverses = state.results().inverses.index_fill_(0, failures, NAN),
      .variances =
          (field(offsetof(FitSummary, sum_of_squares)) / freedom).masked_fill_(freedom <= 0, NAN),
      .far_from_minimum =
          field(offsetof(FitSummary, is_far_from_minimum)).eq(1).sum().item<int64_t>(),
      .are_returned = evaluator.reader().has_residuals()};
  return review;
}

}  // namespace torchqn::detail::batch
