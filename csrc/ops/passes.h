// What a fused kernel is given: raw pointers and lengths, already checked. The CPU and CUDA
// kernels share these structs, and neither includes a torch header.
#pragma once

#include <cstdint>

namespace torchqn::ops {

enum class Precision : std::uint8_t { BFloat16, Float32, Float64 };

/// The upper half of a float32.
struct BFloat16 {
  std::uint16_t bits;
};

/// The layout of a pass's float64 result: `sums` sums, then `maxima` maxima.
struct Reduction {
  int64_t sums = 0;
  int64_t maxima = 0;
};

/// A tensor that stands for the elements [begin, end) of a flat vector. `data` is null for a
/// tensor whose strides or dtype leave its copy to ATen.
struct Segment {
  void* data;
  int64_t begin;
  int64_t end;
};

/// Non-empty segments in ascending order, with no gaps.
struct Segments {
  const Segment* items = nullptr;
  int64_t count = 0;
};

/// Vectors of one length and one precision.
struct Rows {
  const void* const* items = nullptr;
  int64_t count = 0;
  Precision precision = Precision::Float32;
};

struct GatherPass {
  int64_t size;
  Precision precision;
  void* out;
  Segments tensors;
  double scale;
  const void* against;  // may be null
};

struct ScatterPass {
  int64_t size;
  Precision precision;
  Segments tensors;
  const void* flat;
};

struct AdvancePass {
  int64_t size;
  Precision precision;
  void* out;
  Segments tensors;  // may be empty
  const void* x;
  const void* direction;
  double step;
  const void* lower;  // both null, or the box to project into
  const void* upper;
};

struct DotsPass {
  int64_t size;
  Rows rows;
  Rows vectors;
};

struct PairPass {
  DotsPass products;  // its rows and vectors include the pair
  void* s;
  void* y;
  const void* x;
  const void* gradient;
  void* s_copy;  // both null, or both in the precision of the rows
  void* y_copy;
};

struct CombinePass {
  int64_t size;
  Precision precision;
  void* out;
  const void* vector;  // may be `out`
  Rows rows;
  const double* coefficients;  // that of `vector`, then one for each row
  void* row = nullptr;  // a second result, in the precision of the rows, whose coefficients follow
};

/// out = matrix * vector, after matrix = scale * matrix + sum_k weights[k] a_k a_k' if `update`.
struct DensePass {
  int64_t size;
  Precision precision;
  void* matrix;
  const void* vector;
  void* out;
  bool update = false;
  double scale = 1;
  Rows terms = {};
  const double* weights = nullptr;
};

/// Calls `body(T{})` with the element type of a vector.
template <class Body>
void with_element(Precision precision, const Body& body) {
  if (precision == Precision::Float32) {
    body(float{});
  } else {
    body(double{});
  }
}

/// Calls `body(T{}, R{})` with the element types of a vector and of rows that are no wider.
template <class Body>
void with_elements(Precision vector, Precision rows, const Body& body) {
  with_element(vector, [&]<class T>(T element) {
    if (rows == Precision::BFloat16) {
      body(element, BFloat16{});
    } else if (rows == Precision::Float32) {
      body(element, float{});
    } else {
      body(element, element);
    }
  });
}

}  // namespace torchqn::ops
