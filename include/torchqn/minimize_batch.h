#pragma once

#include <torchqn/bounds.h>
#include <torchqn/error_bars.h>
#include <torchqn/options.h>

#include <functional>
#include <iosfwd>
#include <map>
#include <memory>
#include <vector>

namespace torchqn {

/// How `minimize_batch` solves each problem.
enum class BatchMethod : std::uint8_t {
  LBFGS,               ///< For any smooth loss.
  LevenbergMarquardt,  ///< For sums of squares and likelihoods.
};

namespace detail {

template <>
inline constexpr auto kNames<BatchMethod> =
    std::to_array<std::string_view>({"LBFGS", "LevenbergMarquardt"});

struct BatchSource;

}  // namespace detail

/// The outcome of `minimize_batch`, with an entry for each problem in every field.
struct BatchResult {
  /// The solutions, in the shape of `x0`.
  at::Tensor x;
  /// The losses there.
  at::Tensor fun;
  /// The gradients there.
  at::Tensor jac;
  /// Whether each has converged.
  at::Tensor success;
  /// Why each stopped. A callback sees MaxIter for those that are under way.
  std::vector<Status> status;
  /// Iterations.
  at::Tensor nit;
  /// Evaluations.
  at::Tensor nfev;
  /// For the error bars alone. It holds a copy of the function, which they may call again.
  std::shared_ptr<const detail::BatchSource> source = nullptr;

  /// The covariance of each fit's variables, as [B, p, p]. It has the
  /// meaning of `LevenbergMarquardt::covariance`. A fit that has none gets NaN. A variable on its
  /// bound gets zeros.
  [[nodiscard]] TORCHQN_API at::Tensor covariance(
      bool absolute_sigma = false, std::optional<LossKind> kind = std::nullopt) const;
  /// The roots of its diagonal, in the shape of `x`.
  [[nodiscard]] at::Tensor standard_errors(const ErrorOptions& options = {}) const {
    return standard_errors(nullptr, options);
  }
  /// The standard errors of a function's values at `x`. Those have a row for each fit.
  [[nodiscard]] TORCHQN_API at::Tensor standard_errors(const TensorFunction& function,
                                                       const ErrorOptions& options = {}) const;
  /// The reason for each row that gets NaN.
  [[nodiscard]] TORCHQN_API std::map<int64_t, std::string> covariance_failures(
      bool absolute_sigma = false, std::optional<LossKind> kind = std::nullopt) const;
};

/// Writes the number of problems with each status, and what to do about those that have failed.
TORCHQN_API std::ostream& operator<<(std::ostream& stream, const BatchResult& result);

/// The options of `minimize_batch`. The limits and tolerances apply to each problem on its own.
class TORCHQN_API BatchOptions : public detail::OptionList {
  using Self = BatchOptions;

  /// With LevenbergMarquardt, `fun` may also return a row of residuals for each problem.
  TORCHQN_OPTION(BatchMethod, method, BatchMethod::LBFGS);
  /// Numbers, or tensors that broadcast to `x0`.
  TORCHQN_OPTION(std::optional<Bounds>, bounds, std::nullopt);
  /// The number of pairs that LBFGS keeps.
  TORCHQN_OPTION(int64_t, history_size, 10, detail::history_sizes());
  /// The most iterations. The default is 200 for each variable, and at least 1,000.
  TORCHQN_OPTION(std::optional<int64_t>, max_iter, std::nullopt, detail::at_least(1));
  /// The most evaluations.
  TORCHQN_OPTION(std::optional<int64_t>, max_eval, std::nullopt, detail::limit());
  /// Absolute if given. The default is 1e-7, and shrinks with a loss whose scale is small.
  TORCHQN_OPTION(std::optional<double>, tolerance_grad, std::nullopt, detail::tolerance());
  /// Absolute if given. The default is 1e-9, and shrinks with a loss whose scale is small.
  TORCHQN_OPTION(std::optional<double>, tolerance_change, std::nullopt, detail::tolerance());
  /// Whether every call gets all the rows, finished ones too.
  TORCHQN_OPTION(bool, fixed_shapes, false);
  /// Whether `x` and `fun` of the result have a gradient by every tensor that the function or the
  /// bounds use.
  TORCHQN_OPTION(bool, differentiable, false);
  /// Whether to draw a bar of the finished problems on standard error.
  TORCHQN_OPTION(bool, progress, false);
  /// A batch that needs more memory is refused. The default is half of a GPU's memory, or 4 GiB.
  TORCHQN_MEMORY_OPTION(max_bytes);

 public:
  /// Calls `function(const BatchResult&)` after each round. If it returns true, all problems stop.
  template <class Function>
  BatchOptions& callback(Function function) {
    callback_ = detail::as_callback<BatchResult>(std::move(function));
    return *this;
  }
  /// It is empty if there is none.
  [[nodiscard]] const std::function<bool(const BatchResult&)>& callback() const {
    return callback_;
  }

 private:
  std::function<bool(const BatchResult&)> callback_;
};

/// Gets some rows of `x`, with the same rows of each of `batch_args`, and returns a loss for each.
using BatchFunction = std::function<at::Tensor(const at::Tensor& x, at::TensorList batch_args)>;

/// Minimises an independent problem for each row of `x0`, which is left as it is. One call of
/// `fun` and one backward pass serve many problems at once.
///
///     const auto result = torchqn::minimize_batch(
///         [](const at::Tensor& x, at::TensorList data) { return (x - data[0]).square().sum(1); },
///         torch::zeros({1000, 3}), {torch::randn({1000, 3})});
///     std::cout << result << '\n';
TORCHQN_API BatchResult minimize_batch(const BatchFunction& fun, const at::Tensor& x0,
                                       at::TensorList batch_args = {},
                                       const BatchOptions& options = {});

}  // namespace torchqn
