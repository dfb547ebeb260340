// Vectors for one thread, with arithmetic that is spelt as it is for ATen's tensors. A formula that
// is written once over these names serves an optimizer's tensors and each problem of a batch.
//
// An expression is computed in float64, entry by entry, only when it is reduced or assigned. So it
// takes no memory, and sees its vectors as they are then. There is no torch in here.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <functional>
#include <type_traits>

#include "ops/anywhere.h"

namespace torchqn::detail::lazy {

template <class T>
struct Vector {
  TORCHQN_ANYWHERE double operator()(int64_t i) const { return first[i * stride]; }

  T* first;
  int64_t stride;
};

template <class Function>
struct Expression : Function {};

/// Entry i of a vector, of any function of the index, or of a number.
template <class Operand>
TORCHQN_ANYWHERE double entry(const Operand& operand, int64_t i) {
  if constexpr (std::is_arithmetic_v<Operand>) {
    return operand;
  } else {
    return operand(i);
  }
}

template <class Function, class... Operands>
TORCHQN_ANYWHERE auto map(Function function, Operands... operands) {
  const auto at = [=](int64_t i) { return function(entry(operands, i)...); };
  return Expression<std::remove_const_t<decltype(at)>>{at};
}

// These are found by argument-dependent lookup, so one operand is always a vector or an expression.
// clang-format off
TORCHQN_ANYWHERE auto operator-(auto a) { return map(std::negate(), a); }
TORCHQN_ANYWHERE auto operator+(auto a, auto b) { return map(std::plus(), a, b); }
TORCHQN_ANYWHERE auto operator-(auto a, auto b) { return map(std::minus(), a, b); }
TORCHQN_ANYWHERE auto operator*(auto a, auto b) { return map(std::multiplies(), a, b); }
TORCHQN_ANYWHERE auto operator/(auto a, auto b) { return map(std::divides(), a, b); }
TORCHQN_ANYWHERE auto operator<(auto a, auto b) { return map(std::less(), a, b); }
TORCHQN_ANYWHERE auto operator<=(auto a, auto b) { return map(std::less_equal(), a, b); }
TORCHQN_ANYWHERE auto operator>(auto a, auto b) { return map(std::greater(), a, b); }
TORCHQN_ANYWHERE auto operator==(auto a, auto b) { return map(std::equal_to(), a, b); }
TORCHQN_ANYWHERE auto operator&(auto a, auto b) { return map(std::logical_and(), a, b); }
TORCHQN_ANYWHERE auto operator|(auto a, auto b) { return map(std::logical_or(), a, b); }
TORCHQN_ANYWHERE auto abs(auto a) { return map([](double v) { return std::abs(v); }, a); }
TORCHQN_ANYWHERE auto log(auto a) { return map([](double v) { return std::log(v); }, a); }
TORCHQN_ANYWHERE auto sqrt(auto a) { return map([](double v) { return std::sqrt(v); }, a); }
TORCHQN_ANYWHERE auto reciprocal(auto a) { return 1 / a; }
TORCHQN_ANYWHERE auto addcmul(auto a, auto b, auto c, double factor) { return a + (factor * b * c); }
// clang-format on
TORCHQN_ANYWHERE auto clamp_min(auto a, auto least) {
  return map([](double v, double w) { return std::max(v, w); }, a, least);
}
TORCHQN_ANYWHERE auto clamp_max(auto a, auto most) {
  return map([](double v, double w) { return std::min(v, w); }, a, most);
}
TORCHQN_ANYWHERE auto nan_to_num(auto a, double number) {
  return map([=](double v) { return std::isnan(v) ? number : v; }, a);
}
TORCHQN_ANYWHERE auto where(auto condition, auto a, auto b) {
  return map([](double c, double v, double w) { return c != 0 ? v : w; }, condition, a, b);
}

/// The loops over vectors of one size. That may be a std::integral_constant, so that they unroll.
template <class Size = int64_t>
struct Space {
  [[nodiscard]] TORCHQN_ANYWHERE double dot(const auto& a, const auto& b) const {
    double sum = 0;
    for (int64_t i = 0; i < int64_t{size}; ++i) {
      sum += entry(a, i) * entry(b, i);
    }
    return sum;
  }

  /// The largest magnitude of an entry, or NaN if one of them is.
  [[nodiscard]] TORCHQN_ANYWHERE double largest(const auto& a) const {
    double most = 0;
    for (int64_t i = 0; i < int64_t{size}; ++i) {
      const double own = std::abs(entry(a, i));
      most = own > most || std::isnan(own) ? own : most;
    }
    return most;
  }

  template <class T>
  TORCHQN_ANYWHERE void assign(Vector<T> out, const auto& a) const {
    for (int64_t i = 0; i < int64_t{size}; ++i) {
      out.first[i * out.stride] = static_cast<T>(entry(a, i));
    }
  }

  /// out = scale out + factor a
  template <class T>
  TORCHQN_ANYWHERE void combine(Vector<T> out, double scale, double factor, const auto& a) const {
    assign(out, (scale * out) + (factor * a));
  }

  Size size;
};

}  // namespace torchqn::detail::lazy
