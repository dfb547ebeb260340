// The options that several optimizers share. docs/reference/options.md describes each in full.
#pragma once

#include <torchqn/detail/option_table.h>

#include <algorithm>
#include <array>
#include <utility>

namespace c10d {
class Backend;
class ProcessGroup;
}  // namespace c10d

namespace torchqn {

/// How far to go along a direction.
enum class LineSearch : std::uint8_t {
  Fixed,        ///< `lr` times the direction; Python's None.
  Armijo,       ///< Backtracking to sufficient decrease.
  Wolfe,        ///< Moré-Thuente, to the Wolfe conditions.
  StrongWolfe,  ///< Moré-Thuente, to the strong Wolfe conditions.
  Exact,        ///< The minimum along the line if the loss is quadratic.
  Adaptive,     ///< The curvature-adaptive step of Gao and Goldfarb (2018).
  Hybrid,       ///< 1, 1/4 or 1/16 if it decreases the loss enough, or else the adaptive step.
};

/// Where Hessian-vector products come from.
enum class Hvp : std::uint8_t {
  Auto,      ///< Autograd where the closure and the model allow it, and otherwise differences.
  Autograd,  ///< A second backward pass, or an error that says why there can be none.
  FiniteDifference,  ///< Central differences of the gradient, at two evaluations a product.
};

/// Where the curvature pairs (s, y) come from.
enum class Pairs : std::uint8_t {
  Step,                ///< The changes of the parameters and the gradient over an iteration.
  GradientDifference,  ///< The change of the gradient along sampled directions.
  Hvp,                 ///< The Hessian times s.
};

/// The directions along which the sampled methods measure curvature.
enum class Sampling : std::uint8_t {
  Random,  ///< Independent ones, as in the paper.
  Krylov,  ///< The gradient, the Hessian's powers times it, and the previous step.
};

/// How a damped Gauss-Newton step is solved for.
enum class Solver : std::uint8_t {
  Auto,     ///< By whichever of the others is expected to be faster, and fits in memory.
  Dense,    ///< Exactly, in a time that is cubic in the size.
  LowRank,  ///< Within a subspace that holds what the damping does not hide.
  Sparse,   ///< Exactly, where each residual depends on a few of the values.
};

namespace detail {

template <>
inline constexpr auto kNames<Sampling> = std::to_array<std::string_view>({"random", "krylov"});
template <>
inline constexpr auto kNames<Solver> =
    std::to_array<std::string_view>({"auto", "dense", "low_rank", "sparse"});
template <>
inline constexpr auto kNames<LineSearch> = std::to_array<std::string_view>(
    {"", "armijo", "wolfe", "strong_wolfe", "exact", "adaptive", "hybrid"});
template <>
inline constexpr auto kNames<Hvp> =
    std::to_array<std::string_view>({"auto", "autograd", "finite_difference"});
template <>
inline constexpr auto kNames<Pairs> =
    std::to_array<std::string_view>({"step", "gradient_difference", "hvp"});

/// The algebra on the host takes (2m)^2 numbers, so a longer history could never fill.
constexpr Domain history_sizes() { return from_to(1, 1e6); }

/// For a function that solves a problem in one call.
constexpr int64_t default_max_iter(int64_t variables) {
  return std::max<int64_t>(1000, 200 * variables);
}

/// Sampled pairs are all taken at once, and their Gram matrix with them.
constexpr Domain sample_counts() { return from_to(1, 1e3); }

TORCHQN_API std::shared_ptr<const Collectives> collectives_of(
    const c10::intrusive_ptr<c10d::ProcessGroup>& group);
TORCHQN_API std::shared_ptr<const Collectives> collectives_of(
    const c10::intrusive_ptr<c10d::Backend>& backend);
/// The same without keeping the group alive, for one that torch.distributed owns.
TORCHQN_API std::shared_ptr<const Collectives> borrowed_collectives_of(
    const c10::intrusive_ptr<c10d::ProcessGroup>& group);

/// The options of every optimizer.
template <class Derived>
class CommonOptions : public OptionTable {
 protected:
  using Self = Derived;

  /// The fixed step, or the scale of a search's first trial.
  TORCHQN_OPTION(double, lr, 1.0, at_least(0));
  /// Adds `weight_decay / 2` times the squared norm of the group's parameters to the objective.
  TORCHQN_OPTION(double, weight_decay, 0.0, at_least(0));
  /// Whether to maximise the closure's value.
  TORCHQN_OPTION(bool, maximize, false);

 public:
  /// Calls `function(const Report&)` after each iteration. If it returns true, the step stops.
  template <class Function>
  Self& callback(Function function) {
    attachments().callback = as_callback<Report>(std::move(function));
    return static_cast<Self&>(*this);
  }

  /// Averages the loss and its derivatives over the ranks of a `c10d::ProcessGroup` or a
  /// `c10d::Backend`, and divides the history among them.
  template <class Group>
  Self& process_group(const c10::intrusive_ptr<Group>& group) {
    using Base = std::conditional_t<std::is_convertible_v<Group*, c10d::Backend*>, c10d::Backend,
                                    c10d::ProcessGroup>;
    attachments().collectives = collectives_of(c10::intrusive_ptr<Base>(group));
    return static_cast<Self&>(*this);
  }

  /// With a process group: false if the closure leaves the gradients already averaged.
  Self& reduce_gradients(bool value) {
    attachments().reduce_gradients = value;
    return static_cast<Self&>(*this);
  }

  /// `lr()`, for torch's schedulers.
  [[nodiscard]] double get_lr() const override { return lr(); }
  /// `lr(value)`, for torch's schedulers.
  void set_lr(const double value) override { lr(value); }

  /// A copy, of the same class.
  [[nodiscard]] std::unique_ptr<torch::optim::OptimizerOptions> clone() const override {
    return std::make_unique<Derived>(static_cast<const Derived&>(*this));
  }
};

/// The options of every optimizer that evaluates a closure until a test tells it to stop.
template <class Derived>
class IterativeOptions : public CommonOptions<Derived> {
 protected:
  using Self = Derived;

  /// The most iterations in one `step()`.
  TORCHQN_OPTION(int64_t, max_iter, 20, at_least(1));
  /// The most calls of the closure in one `step()`.
  TORCHQN_OPTION(std::optional<int64_t>, max_eval, std::nullopt, limit());
  /// Absolute if given. The default is 1e-7, and shrinks with a loss whose scale is small.
  TORCHQN_OPTION(std::optional<double>, tolerance_grad, std::nullopt, tolerance());
  /// Absolute if given. The default is 1e-9, and shrinks with a loss whose scale is small.
  TORCHQN_OPTION(std::optional<double>, tolerance_change, std::nullopt, tolerance());
  /// The most trials in one line search or trust-region iteration.
  TORCHQN_OPTION(int64_t, max_line_search, 25, at_least(1));
  /// The greatest Euclidean distance that the parameters move in one iteration.
  TORCHQN_OPTION(std::optional<double>, max_step, std::nullopt, positive());
  /// Where Hessian-vector products come from.
  TORCHQN_OPTION(Hvp, hvp, Hvp::Auto);

 public:
  /// Whether each `step()` draws a bar of its iterations, with the loss, on standard error.
  Self& progress(bool value) {
    this->attachments().progress = value ? Write(write_to_standard_error) : Write();
    return static_cast<Self&>(*this);
  }

  /// Scales the loss of a float16 closure. The optimizer adjusts the scale.
  Self& grad_scaler(const std::shared_ptr<GradScaler>& scaler) {
    this->attachments().grad_scaler = scaler;
    return static_cast<Self&>(*this);
  }
};

/// The options of the methods that search along a direction.
template <class Derived>
class LineSearchOptions : public IterativeOptions<Derived> {
 protected:
  using Self = Derived;

  /// How far to go along each direction.
  TORCHQN_OPTION(LineSearch, line_search_fn, LineSearch::StrongWolfe);
  /// Sufficient decrease. The default is 1e-4, or 0.1 for hybrid steps.
  TORCHQN_OPTION(std::optional<double>, c1, std::nullopt, inside(0, 1));
  /// Curvature. The default is 0.9, or 0.1 for the methods that need an accurate search.
  TORCHQN_OPTION(std::optional<double>, c2, std::nullopt, inside(0, 1));
  /// The k in |f'''| <= k f''^(3/2), for adaptive and hybrid steps.
  TORCHQN_OPTION(double, self_concordance, 2.0, at_least(0));
};

/// The options of the methods that step within a radius.
template <class Derived>
class TrustRegionOptions : public IterativeOptions<Derived> {
 protected:
  using Self = Derived;

  /// The radius of the first trust region.
  TORCHQN_OPTION(double, trust_radius, 1.0, positive());
  /// A step is accepted if the loss falls by this share of what the model predicted.
  TORCHQN_OPTION(double, eta, 1e-4, fraction());
};

/// Adds the options of the methods that can sample their pairs.
template <class Base>
class WithSampling : public Base {
 protected:
  using Self = Base::Self;

  /// The length of each sampled s.
  TORCHQN_OPTION(double, radius, 0.01, positive());
  /// Of the optimizer's own generator, which is saved with its state.
  TORCHQN_OPTION(int64_t, seed, 0, at_least(0));
};

/// Adds the options of the methods that always do.
template <class Base>
class WithSampledPairs : public WithSampling<Base> {
 protected:
  using Self = WithSampling<Base>::Self;

  /// The number of pairs drawn at each iteration.
  TORCHQN_OPTION(int64_t, history_size, 10, sample_counts());
  /// GradientDifference is Option I of the paper, and Hvp is Option II.
  TORCHQN_OPTION(Pairs, pairs, Pairs::GradientDifference,
                 one_of(Pairs::GradientDifference, Pairs::Hvp));
  /// Krylov samples suit a model with far more parameters than `history_size`.
  TORCHQN_OPTION(Sampling, sampling, Sampling::Random);
};

/// Adds the option of the methods that can keep an n by n matrix.
template <class Base>
class WithDenseLimit : public Base {
 protected:
  using Self = Base::Self;

  /// A model that needs more memory is refused. The default is half of a GPU's memory, or 4 GiB on
  /// the CPU, which is one matrix for about 23,000 parameters.
  TORCHQN_MEMORY_OPTION(max_dense_bytes);
};

}  // namespace detail
}  // namespace torchqn
