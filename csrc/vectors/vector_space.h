#pragma once

#include <ATen/core/Tensor.h>

#include <array>
#include <cmath>
#include <initializer_list>
#include <vector>

#include "distributed/readback.h"
#include "distributed/slicing.h"

namespace torchqn::detail {

using at::Tensor;
using at::TensorList;

/// What the pass that writes a vector v learns about it.
class Summary {
 public:
  Summary() = default;
  Summary(double dot, double squares, double largest) : values_{dot, squares, largest} {}

  /// The inner product of v with the other vector of that pass.
  [[nodiscard]] double dot() const { return values_[0]; }
  [[nodiscard]] double squares() const { return values_[1]; }
  [[nodiscard]] double norm() const { return std::sqrt(squares()); }
  /// max |v_i|
  [[nodiscard]] double largest() const { return values_[2]; }
  [[nodiscard]] bool is_finite() const { return std::isfinite(squares()); }

  /// Has `readback` fill this from the result of gather or combine.
  void request(Readback& readback, const Tensor& result) {
    readback.add(result, values_.data(), Merge::Sum, /*maxima=*/1);
  }

 private:
  std::array<double, 3> values_{};
};

/// The inner products of some rows with some vectors.
class Products {
 public:
  Products() = default;
  /// Row by row.
  Products(std::vector<double> values, int64_t vectors)
      : values_(std::move(values)), vectors_(vectors) {}

  [[nodiscard]] double at(int64_t row, int64_t vector) const {
    return values_[(row * vectors_) + vector];
  }
  [[nodiscard]] int64_t vectors() const { return vectors_; }
  /// The products of the first `rows` rows with one vector.
  [[nodiscard]] std::vector<double> column(int64_t vector, int64_t rows) const;

  /// Has `readback` fill this from the result of dots or store_pair.
  void request(Readback& readback, const Tensor& result, Merge merge = Merge::Sum);

 private:
  std::vector<double> values_;
  int64_t vectors_ = 0;
};

/// The flat vectors of one optimizer. Each rank holds a part of each vector, and the numbers that
/// come back are those of the whole, so the methods above need not know about ranks.
class VectorSpace {
 public:
  struct Shape {
    int64_t local_size;
    int64_t whole_size;
    /// Whether the parameters themselves are divided among the ranks, so that no rank has them all.
    bool is_sharded;
    /// False on a rank whose part is a copy of another rank's.
    bool counts;
  };

  VectorSpace(const Collectives& collectives, at::TensorOptions options, Shape shape)
      : collectives_(&collectives), options_(options), shape_(shape) {}

  [[nodiscard]] const Shape& shape() const { return shape_; }
  [[nodiscard]] at::TensorOptions options() const { return options_; }
  [[nodiscard]] at::ScalarType dtype() const { return options_.dtype().toScalarType(); }
  [[nodiscard]] at::Device device() const { return options_.device(); }
  /// The options of a float64 tensor beside the vectors.
  [[nodiscard]] at::TensorOptions wide_options() const;
  [[nodiscard]] const Collectives& collectives() const { return *collectives_; }

  [[nodiscard]] Tensor new_vector(std::optional<at::ScalarType> dtype = std::nullopt) const;
  /// Memory for `count` vectors side by side, `length` apart.
  [[nodiscard]] Tensor new_rows(int64_t count, int64_t length, at::ScalarType dtype) const;
  /// The dtype in which a history is stored. It throws if the one asked for is too wide.
  [[nodiscard]] at::ScalarType history_dtype(std::optional<at::ScalarType> asked) const;
  /// Allocates `vector` if it is undefined. Vectors take no memory until their first use.
  Tensor& allocated(Tensor& vector) const;

  [[nodiscard]] Readback readback() const { return {*collectives_, device(), shape_.counts}; }
  /// Reads the result of gather or combine.
  [[nodiscard]] Summary summary(const Tensor& result) const;
  /// Reads the result of dots or store_pair.
  [[nodiscard]] Products products(const Tensor& result) const;
  [[nodiscard]] Products dots(TensorList rows, TensorList vectors) const;

  /// max |v_i|. It is for rare occasions, since it allocates.
  [[nodiscard]] double largest(const Tensor& vector) const;
  /// The sum of |v_i|. It overwrites `scratch`.
  [[nodiscard]] double sum_of_magnitudes(const Tensor& vector, Tensor& scratch) const;

  /// out = coefficients[0] vector + sum_i coefficients[i + 1] rows[i]. `vector` may be `out`. It
  /// does not wait for the device; `summary` reads the result, whose dot is vector'out.
  Tensor combine(Tensor& out, const Tensor& vector, TensorList rows,
                 c10::ArrayRef<double> coefficients) const;

  /// All ranks' parts of a vector, end to end, in float64. For the dense models.
  [[nodiscard]] Tensor whole(const Tensor& vector) const;
  /// Each rank's float64 matrix, on the host. They may differ in their numbers of rows.
  [[nodiscard]] std::vector<Tensor> of_each_rank(const Tensor& matrix) const;
  /// Copies this rank's part of a whole vector.
  void take_own(Tensor& out, const Tensor& whole) const;

 private:
  const Collectives* collectives_;
  at::TensorOptions options_;
  Shape shape_;
};

/// A float64 tensor on the host with a copy of `values`.
Tensor host_tensor(c10::ArrayRef<double> values);
/// Contiguous and in float64. It may be the tensor itself.
Tensor wide_on_host(const Tensor& tensor);
/// The elements of a tensor, on the host.
std::vector<double> host_values(const Tensor& tensor);

}  // namespace torchqn::detail
