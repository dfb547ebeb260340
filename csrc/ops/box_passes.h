// The passes that bounds add. Each treats its elements independently, and is written once for the
// CPU and CUDA: `apply(at)` works on an `At::Value`, which is a register of lanes or one number.
//
//   at.get(vector), at.get_row(row)  read the elements
//   at.put(vector, value)            writes them, and returns them as they were rounded
//   at.add(k, a, b), at.raise(k, a)  add a b to sum k, and take |a| into maximum k
#pragma once

#include <limits>

#include "ops/anywhere.h"
#include "ops/passes.h"

namespace torchqn::ops {

template <class Pass>
concept ElementPass = requires { Pass::kReduction; };

/// Variables between their bounds.
template <class V>
struct Bounded {
  /// Whether the gradient holds them on a bound.
  [[nodiscard]] TORCHQN_ANYWHERE auto is_blocked(V gradient) const {
    return (down >= 0 && gradient >= 0) || (up <= 0 && gradient <= 0);
  }

  /// The move to the bound that `move` heads for.
  [[nodiscard]] TORCHQN_ANYWHERE V room(V move) const { return move > 0 ? up : down; }

  /// The inverse of the multiple of `move` that reaches a bound.
  [[nodiscard]] TORCHQN_ANYWHERE V speed(V move) const {
    const V ratio = move / room(move);
    const V magnitude = ratio < 0 ? -ratio : ratio;
    return move == 0 ? V{} : magnitude;
  }

  /// lower - x and upper - x.
  V down;
  V up;
};

/// What these passes have in common.
struct BoxPass {
  template <class At>
  [[nodiscard]] TORCHQN_ANYWHERE Bounded<typename At::Value> variables(const At& at) const {
    return {.down = at.get(lower) - at.get(x), .up = at.get(upper) - at.get(x)};
  }

  int64_t size;
  Precision precision;
  const void* x;
  const void* gradient;
  const void* lower;
  const void* upper;
  Rows rows;
};

struct FreeLargestPass : BoxPass {
  static constexpr Reduction kReduction = {.sums = 0, .maxima = 1};

  template <class At, class V = At::Value>
  TORCHQN_ANYWHERE void apply(At& at) const {
    const V slope = at.get(gradient);
    at.raise(0, variables(at).is_blocked(slope) ? V{} : slope);
  }
};

struct FindFreePass : BoxPass {
  static constexpr Reduction kReduction = {.sums = 2, .maxima = 1};

  template <class At, class V = At::Value>
  TORCHQN_ANYWHERE void apply(At& at) const {
    constexpr auto kFastest = std::numeric_limits<typename At::Element>::max();
    const Bounded<V> own = variables(at);
    const V slope = at.get(gradient);
    const auto is_blocked = own.is_blocked(slope);
    const V change = at.put(changes, is_blocked == (at.get(speeds) < 0) ? V{} : V{} + 1);
    const V speed = own.speed(-slope);
    const V finite = speed < kFastest ? speed : V{} + kFastest;
    const V stored = at.put(speeds, is_blocked ? V{} - 1 : finite);
    const V moving = at.put(free_parts[0], is_blocked ? V{} : slope);
    for (int row = 0; row < 2; ++row) {
      if (row < rows.count) {
        at.put(free_parts[row + 1], is_blocked ? V{} : at.get_row(rows.items[row]));
      }
    }
    at.add(0, moving, moving);
    at.add(1, change, change);
    at.raise(0, is_blocked ? V{} : stored);
  }

  void* speeds;
  void* changes;
  void* free_parts[3];
};

/// x + (bound - x) can round to just inside the bound, so a move that should reach it is this much
/// longer, and is projected back.
template <class T>
constexpr T kOvershoot = 1 + (4 * std::numeric_limits<T>::epsilon());

/// `move`, or one that ends on the bound that it would pass.
template <class T, class V>
TORCHQN_ANYWHERE V limited(const Bounded<V>& variables, V move) {
  return (move >= variables.up || move <= variables.down) && move != 0
             ? variables.room(move) * kOvershoot<T>
             : move;
}

struct AimPass : BoxPass {
  static constexpr Reduction kReduction = {.sums = 2, .maxima = 3};

  template <class At, class V = At::Value>
  TORCHQN_ANYWHERE void apply(At& at) const {
    const Bounded<V> own = variables(at);
    const V slope = at.get(gradient);
    const V speed = speeds == nullptr ? V{} : at.get(speeds);
    const auto is_held = speed < 0 || speed >= least_stopped;
    const V cauchy = slope * static_cast<At::Number>(-time);
    const V onward = is_held ? V{} : at.get(direction) - cauchy;
    const V free =
        share == 1 ? at.get(direction) : cauchy + (onward * static_cast<At::Number>(share));
    const V held = speed < 0 ? V{} : own.room(-slope);
    const V wanted = is_held ? held : free;
    const V move = at.put(direction, limited<typename At::Element>(own, wanted));
    at.add(0, move, slope);
    at.add(1, move, move);
    at.raise(0, move);
    at.raise(1, own.speed(move));
    at.raise(2, Bounded<V>{.down = own.down - cauchy, .up = own.up - cauchy}.speed(onward));
  }

  void* direction;
  const void* speeds;  // may be null
  double least_stopped;
  double time;
  double share;
};

/// out[i][row] = rows[row][indices[i]], or NaN for an index that is not below `length`.
struct ColumnsPass {
  int64_t size;
  Rows rows;
  int64_t length;
  const int64_t* indices;
  double* out;
};

}  // namespace torchqn::ops
