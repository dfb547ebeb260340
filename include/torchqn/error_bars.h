#pragma once

#include <torchqn/detail/option_table.h>

#include <functional>
#include <optional>

namespace torchqn {

/// What a loss is, which decides its error bars. H is its Hessian.
enum class LossKind : std::uint8_t {
  LeastSquares,  ///< A sum of squares with unknown noise. The covariance is s^2 (J'J)^-1.
  ChiSquare,     ///< Chi-square or -2 log L, as written: 2 H^-1, or (J'J)^-1 for squares.
  Likelihood,    ///< -log L, as written: H^-1.
  Sandwich,      ///< Any sum of independent terms, at any scale: H^-1 B H^-1.
};

/// What `standard_errors` is to take the loss for.
struct ErrorOptions {
  /// Whether the residuals are already divided by their standard deviations.
  bool absolute_sigma = false;
  /// If empty, it is found from the loss and the data. They may leave it open, which is an error.
  std::optional<LossKind> kind = std::nullopt;
  /// Whether the errors of a function's values include the noise of a new measurement.
  bool noise = false;
};

/// A function of the solution.
using TensorFunction = std::function<at::Tensor(const at::Tensor&)>;

namespace detail {

template <>
inline constexpr auto kNames<LossKind> =
    std::to_array<std::string_view>({"least_squares", "chi_square", "likelihood", "sandwich"});

}  // namespace detail
}  // namespace torchqn
