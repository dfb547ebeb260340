#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The beta of a conjugate direction.
enum class Formula : std::uint8_t {
  FR,      ///< Fletcher and Reeves (1964).
  PR,      ///< Polak and Ribière (1969).
  PRPlus,  ///< The same, but not below 0.
  HS,      ///< Hestenes and Stiefel (1952).
  HSPlus,  ///< The same, but not below 0.
};

/// When conjugate gradients go back to steepest descent.
struct Restart {
  /// After each `iterations` iterations.
  static Restart every(int64_t iterations) { return {.period = iterations}; }
  /// Whenever two successive gradients are far from orthogonal (Powell 1977).
  static Restart powell() { return {.period = std::nullopt}; }

  /// Empty for Powell's test.
  std::optional<int64_t> period;
};

namespace detail {

template <>
inline constexpr auto kNames<Formula> =
    std::to_array<std::string_view>({"fr", "pr", "pr+", "hs", "hs+"});

template <>
struct TORCHQN_API Codec<Restart> {
  static c10::IValue encode(Restart restart) {
    return restart.period ? c10::IValue(*restart.period) : "powell";
  }
  static Restart decode(const c10::IValue& value) {
    return value.isInt() ? Restart::every(value.toInt()) : Restart::powell();
  }
  static c10::IValue normalize(const Option& option, const c10::IValue& value);
};

}  // namespace detail

/// The options of NonlinearCG.
class TORCHQN_API NonlinearCGOptions : public detail::LineSearchOptions<NonlinearCGOptions> {
  TORCHQN_OPTIONS_OF(NonlinearCG)
  NonlinearCGOptions() = default;

  /// The weight of the last direction.
  TORCHQN_OPTION(Formula, formula, Formula::PRPlus);
  /// Empty to restart only where a direction fails.
  TORCHQN_OPTION(std::optional<Restart>, restart, std::nullopt);
};

/// Nonlinear conjugate gradients: d = -g + beta * (the last direction).
class NonlinearCG : public detail::OptimizerWith<NonlinearCGOptions> {
 public:
  using OptimizerWith::OptimizerWith;
};

}  // namespace torchqn
