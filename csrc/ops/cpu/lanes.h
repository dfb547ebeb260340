// One SIMD register of float64 lanes, for the instruction set that the including file is
// compiled for. Narrower values are widened as they are loaded: while the history streams from
// memory that is nearly free, and a product of two float32 values is then exact and can neither
// overflow nor underflow.
//
// at::vec is not used because it has no widening loads, and because inline functions shared with
// other files could leak wide instructions into them. Everything here is in the variant's own
// namespace, and nothing inline comes from the standard library.
#pragma once

#include <cstdint>

#ifdef __x86_64__
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "ops/passes.h"

namespace torchqn::ops::cpu::TORCHQN_VARIANT {

#ifdef __AVX512F__
constexpr int64_t kLanes = 8;
#elif defined(__AVX2__)
constexpr int64_t kLanes = 4;
#else
constexpr int64_t kLanes = 2;
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

using Lanes = double __attribute__((vector_size(kLanes * sizeof(double))));
using LaneBits = int64_t __attribute__((vector_size(kLanes * sizeof(double))));
using Floats = float __attribute__((vector_size(kLanes * sizeof(float))));
using FloatBits = uint32_t __attribute__((vector_size(kLanes * sizeof(float))));
using HalfBits = uint16_t __attribute__((vector_size(kLanes * sizeof(uint16_t))));

/// How many lanes a load or store touches: all of them, or an int64_t count at a vector's end.
struct AllLanes {};

constexpr int64_t lane_count(AllLanes /*unused*/) { return kLanes; }
constexpr int64_t lane_count(int64_t count) { return count; }

/// Calls `body(index, count)` for each register's worth of [begin, end).
template <class Body>
[[gnu::always_inline]] inline void for_lanes(int64_t begin, int64_t end, const Body& body) {
  int64_t index = begin;
  for (; index + kLanes <= end; index += kLanes) {
    body(index, AllLanes{});
  }
  if (index < end) {
    body(index, end - index);
  }
}

inline Lanes broadcast(double value) { return value - Lanes{}; }

// Compilers split the generic conversions into halves, so the wide targets spell them out.
inline Lanes widen(Floats values) {
#ifdef __AVX512F__
  return _mm512_maskz_cvtps_pd(0xFF, values);
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(values);
#elif defined(__aarch64__)
  return vcvt_f64_f32(values);
#else
  return __builtin_convertvector(values, Lanes);
#endif
}

inline Lanes widen(HalfBits values) {
#ifdef __AVX512F__
  const auto bits =
      __builtin_bit_cast(FloatBits, _mm256_cvtepu16_epi32(__builtin_bit_cast(__m128i, values)));
#elif defined(__AVX2__)
  const auto bits = __builtin_bit_cast(
      FloatBits, _mm_cvtepu16_epi32(_mm_cvtsi64_si128(__builtin_bit_cast(int64_t, values))));
#else
  const auto bits = __builtin_convertvector(values, FloatBits);
#endif
  return widen(__builtin_bit_cast(Floats, bits << 16U));
}

/// a * b + c. It is explicit, and contraction is off, so that an element is rounded the same way
/// in every loop that it might pass through.
inline Lanes multiply_add(Lanes a, Lanes b, Lanes c) {
#ifdef __AVX512F__
  return _mm512_fmadd_pd(a, b, c);
#elif defined(__AVX2__)
  return _mm256_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
  return vfmaq_f64(c, a, b);
#else
  return (a * b) + c;
#endif
}

template <class Register, class T, class Count>
Register read(const T* source, Count count) {
  Register values{};
  __builtin_memcpy(&values, source, lane_count(count) * sizeof(T));
  return values;
}

template <class Count>
Lanes load(const double* source, Count count) {
  return read<Lanes>(source, count);
}

template <class Count>
Lanes load(const float* source, Count count) {
  return widen(read<Floats>(source, count));
}

template <class Count>
Lanes load(const BFloat16* source, Count count) {
  return widen(read<HalfBits>(source, count));
}

/// Each `store` returns what it wrote, after rounding.
template <class Count>
Lanes store(double* target, Lanes values, Count count) {
  __builtin_memcpy(target, &values, lane_count(count) * sizeof(double));
  return values;
}

template <class Count>
Lanes store(float* target, Lanes values, Count count) {
  const auto rounded = __builtin_convertvector(values, Floats);
  __builtin_memcpy(target, &rounded, lane_count(count) * sizeof(float));
  return widen(rounded);
}

template <class Count>
Lanes store(BFloat16* target, Lanes values, Count count) {
  const auto floats = __builtin_convertvector(values, Floats);
  const auto bits = __builtin_bit_cast(FloatBits, floats);
  const FloatBits nearest_even = (bits + 0x7FFFU + ((bits >> 16U) & 1U)) >> 16U;
  const FloatBits quiet_nan = FloatBits{} + 0x7FC0U;
  const auto rounded = __builtin_convertvector(
      (bits & 0x7FFFFFFFU) > 0x7F800000U ? quiet_nan : nearest_even, HalfBits);
  __builtin_memcpy(target, &rounded, lane_count(count) * sizeof(BFloat16));
  return widen(rounded);
}

/// Zeroes the lanes beyond `count`, where a non-finite scalar times the padding left a NaN.
inline Lanes live(Lanes values, AllLanes /*unused*/) { return values; }
inline Lanes live(Lanes values, int64_t count) {
  for (int64_t lane = count; lane < kLanes; ++lane) {
    values[lane] = 0;
  }
  return values;
}

inline double sum_lanes(Lanes values) {
  double halves[kLanes];
  __builtin_memcpy(halves, &values, sizeof(values));
#pragma GCC unroll 4
  for (int64_t width = kLanes / 2; width > 0; width /= 2) {
#pragma GCC unroll 4
    for (int64_t lane = 0; lane < width; ++lane) {
      halves[lane] += halves[lane + width];
    }
  }
  return halves[0];
}

/// The largest magnitude seen. It compares bit patterns, in which NaN ranks above infinity.
class LargestMagnitude {
 public:
  void add(Lanes values) {
    const LaneBits magnitude = __builtin_bit_cast(LaneBits, values) & INT64_MAX;
    largest_ = magnitude > largest_ ? magnitude : largest_;
  }

  [[nodiscard]] double value() const {
    int64_t largest = 0;
    for (int64_t lane = 0; lane < kLanes; ++lane) {
      largest = largest_[lane] > largest ? largest_[lane] : largest;
    }
    return __builtin_bit_cast(double, largest);
  }

 private:
  LaneBits largest_{};
};

}  // namespace torchqn::ops::cpu::TORCHQN_VARIANT
