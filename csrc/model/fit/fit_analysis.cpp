// J'J would square the condition number, so all of this comes from the triangular factor of J.
// Scaling its columns to a length of 1 takes the parameters' units out of every decision.
#include "model/fit/fit_analysis.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/full.h>
#include <ATen/ops/linalg_svd.h>
#include <ATen/ops/stack.h>

#include "model/gauss_newton/solvers/normal_matrices.h"

namespace torchqn::detail {
namespace {

/// The gain that inexact columns can promise at a minimum, or that is not worth their evaluations.
double blur_of(const Differences& differences, const FitAssessment& fit, double values) {
  const double freedom = std::max(1.0, fit.degrees_of_freedom);
  // A thousandth of a standard deviation.
  const double least_share = std::min(1e-9, 1e-6 / freedom);
  const double of_columns = differences.error * differences.error * values / freedom;
  return std::max(least_share, of_columns) * fit.sum_of_squares;
}

}  // namespace

Tensor for_each_value(const Layout& layout, const std::function<double(size_t)>& number) {
  std::vector<Tensor> pieces = {host_tensor({})};
  for (size_t i = 0; i < layout.parameters().size(); ++i) {
    pieces.push_back(at::full({layout.parameters()[i].size}, number(i), at::kDouble));
  }
  return at::cat(pieces);
}

Tensor held_values(const LinearizedLoss& loss) {
  const Tensor& own = loss.squares().held();
  const Tensor is_held =
      loss.linear().summed(own.defined() ? own.to(loss.point().options()) : loss.point() * 0) > 0;
  return (loss.limits() != nullptr ? is_held | loss.limits()->is_pressed : is_held).cpu();
}

FitAnalysis::FitAnalysis(const LinearizedLoss& loss, const Tensor& row_factors)
    : space_(loss.layout().space()),
      is_observed_(nonzero_rows(loss.linear()) | (loss.linear().residuals() != 0)),
      slopes_(wide_on_host(loss.linear().penalty_slopes())),
      point_(wide_on_host(loss.point())),
      epsilons_(for_each_value(loss.layout(),
                               [&](size_t i) {
                                 return epsilon_of(
                                     loss.layout().parameters()[i].tensor.scalar_type());
                               })),
      is_held_(held_values(loss)),
      residual_epsilon_(loss.squares().epsilon()),
      differences_(loss.differences()) {
  const Tensor& residuals = loss.linear().residuals();
  std::array<double, 2> totals{};
  space_.readback()
      .add(at::stack({is_observed_.to(residuals.options()).sum(), residuals.dot(residuals)}) +
               loss.squares().measurements(),
           totals.data(), Merge::Sum)
      .add_flags({&residual_epsilon_, 1})
      .fetch();
  observations_ = totals[0];
  sum_of_squares_ = totals[1];
  const Tensor whole = wide_on_host(model_triangle(loss.linear(), row_factors)).slice(0, 0, -1);
  triangle_ = whole.slice(1, 0, -1);
  projected_ = whole.select(1, -1);
  lengths_ = triangle_.norm(2, {0});
}

FitAnalysis::Factors FitAnalysis::factor(const Tensor& is_chosen) const {
  Factors factors = {.columns = is_chosen.nonzero().squeeze(1),
                     .left = {},
                     .values = {},
                     .right = {},
                     .undetermined = {}};
  const Tensor lengths =
      lengths_.masked_select(is_chosen).clamp_min(std::numeric_limits<double>::min());
  const Tensor scaled = (triangle_.index_select(1, factors.columns) / lengths).nan_to_num_(0, 0, 0);
  std::tie(factors.left, factors.values, factors.right) =
      at::linalg_svd(scaled, /*full_matrices=*/false);
  if (factors.columns.numel() == 0) {
    return factors;
  }
  // Each column is as precise as its own parameter. In half precision that many roundings would
  // be most of it.
  constexpr double kLargestError = 1e-2;
  const Tensor errors = (epsilons_.masked_select(is_chosen).clamp_min(residual_epsilon_) *
                         kRoundingsOfColumn * factors.values[0])
                            .clamp_max(kLargestError)
                            .clamp_min(differences_ == nullptr ? 0 : 3 * differences_->error);
  const Tensor is_lost = factors.values <= (factors.right * errors).norm(2, {1});
  if (is_lost.any().item<bool>()) {
    const Tensor direction = factors.right[is_lost.nonzero()[-1].item<int64_t>()];
    factors.undetermined = factors.columns[direction.abs().argmax()].item<int64_t>();
  }
  return factors;
}

std::optional<FitMinimum> FitAnalysis::assess(double epsilon) const {
  const Tensor is_used = is_free() & ((lengths_ != 0) | (slopes_ != 0));
  const Tensor is_chosen = is_used & (epsilons_ <= epsilon);
  const Factors factors = factor(is_chosen);
  const auto rounding =
      (kRoundingsOfValue * epsilons_.clamp_min(residual_epsilon_) * point_ * lengths_ * is_chosen)
          .square()
          .sum()
          .item<double>();
  const Tensor in_span =
      factors.left.t().mv(projected_) +
      (factors.right.mv((slopes_ / lengths_).masked_select(is_chosen)) / factors.values);
  const auto decrease = in_span.dot(in_span).item<double>();
  if (factors.undetermined || !std::isfinite(rounding + decrease)) {
    return std::nullopt;
  }
  FitMinimum fit = {{.decrease = decrease,
                     .rounding = rounding,
                     .sum_of_squares = sum_of_squares_,
                     .degrees_of_freedom = observations_ - is_used.sum().item<double>()},
                    {}};
  if (differences_ != nullptr) {
    const auto values = static_cast<double>(factors.columns.numel());
    fit.decrease = std::max(0.0, decrease - blur_of(*differences_, fit, values));
    fit.rounding += differences_->noise * differences_->noise;
  }
  const Tensor step =
      factors.right.t().mv(in_span / factors.values).neg_() / lengths_.masked_select(is_chosen);
  space_.take_own(fit.step, lengths_.new_zeros(lengths_.sizes())
                                .index_copy_(0, factors.columns, step)
                                .to(space_.wide_options()));
  return fit;
}

bool FitAnalysis::is_cancelling() const {
  const double least_share =
      cancelled_share(std::max(epsilons_.min().item<double>(), residual_epsilon_));
  const auto effects = (point_ * lengths_).norm().item<double>();
  const double rest =
      std::max(triangle_.mv(point_).norm().item<double>(), std::sqrt(sum_of_squares_));
  if (observations_ <= static_cast<double>(point_.numel()) || !(rest < least_share * effects)) {
    return false;
  }
  const auto fit = assess(1);
  return !fit || fit->without_rounding().is_farther_than(1);
}

Tensor FitAnalysis::inverse() const {
  const Factors factors = factor(is_free());
  TORCH_CHECK_VALUE(!factors.undetermined, "the parameters are not determined by the data: value ",
                    *factors.undetermined,
                    " has no effect on the residuals, or one that other values can undo");
  const Tensor root = lengths_.new_zeros({factors.columns.numel(), lengths_.numel()})
                          .index_copy_(1, factors.columns,
                                       factors.right / factors.values.unsqueeze(1) /
                                           lengths_.masked_select(is_free()));
  return root.t().mm(root);
}

}  // namespace torchqn::detail
