#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// How a pair changes the inverse Hessian.
enum class Update : std::uint8_t {
  BFGS,                ///< Broyden, Fletcher, Goldfarb and Shanno (each 1970).
  DFP,                 ///< Davidon (1959), and Fletcher and Powell (1963).
  Broyden,             ///< Between those two, by `phi`.
  GreenstadtIdentity,  ///< The least change in the Frobenius norm (Greenstadt 1970).
  GreenstadtPrevious,  ///< The same, weighted by the previous matrix.
};

namespace detail {

template <>
inline constexpr auto kNames<Update> = std::to_array<std::string_view>(
    {"bfgs", "dfp", "broyden", "greenstadt_identity", "greenstadt_previous"});

}  // namespace detail

/// The options of BFGS.
class TORCHQN_API BFGSOptions
    : public detail::WithDenseLimit<detail::LineSearchOptions<BFGSOptions>> {
  TORCHQN_OPTIONS_OF(BFGS)
  BFGSOptions() = default;

  /// The formula by which a pair changes the matrix.
  TORCHQN_OPTION(Update, update, Update::BFGS);
  /// The member of the Broyden class: 0 is DFP and 1 is BFGS.
  TORCHQN_OPTION(double, phi, 0.5, detail::from_to(0, 1));
  /// The first matrix: (s'y / y'y) I if true, and I if false. If empty it is I, unless that is out
  /// of all proportion to the first pair, and with `self_scaling` it is 30 (s'y / y'y) I.
  TORCHQN_OPTION(std::optional<bool>, initial_scaling, std::nullopt);
  /// Whether to rescale the matrix before an update when the step shows it to be too small. Use
  /// it for networks.
  TORCHQN_OPTION(bool, self_scaling, false);
  /// Whether to shrink the matrix before an update when the step shows it to be over 30 times too
  /// large. False gives the textbook's update, with which a network can fit its points and nothing
  /// between them. It does not affect Greenstadt's updates, or `self_scaling`, which always
  /// shrinks.
  TORCHQN_OPTION(bool, shrink, true);
  /// With Hvp, y is the Hessian times the step.
  TORCHQN_OPTION(Pairs, pairs, Pairs::Step, detail::one_of(Pairs::Step, Pairs::Hvp));
};

/// Quasi-Newton with a dense inverse Hessian, kept in float64.
class BFGS : public detail::HessianOptimizerWith<BFGSOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
