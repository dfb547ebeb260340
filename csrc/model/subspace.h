#pragma once

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_eigh.h>

#include <limits>

#include "vectors/vector_space.h"

namespace torchqn::detail {

/// An orthonormal basis for the span of some long vectors, known only by their Gram matrix. In its
/// coordinates a compact model is a small dense one. All tensors are float64 on the host.
class Subspace {
 public:
  explicit Subspace(const Tensor& gram) {
    // With unit vectors, a short s beside a long y is not mistaken for a dependent one.
    const Tensor norms = gram.diagonal().sqrt();
    const Tensor scales = norms.reciprocal().masked_fill_(norms == 0, 0);
    const auto [values, vectors] = at::linalg_eigh(gram * scales * scales.unsqueeze(1));
    // Eigenvalues at the level of the Gram matrix's rounding are those of exact dependence, which
    // is the rule: consecutive steps and gradient changes span little more than m dimensions.
    constexpr double kMargin = 32;
    const double floor =
        kMargin * std::numeric_limits<double>::epsilon() * values.max().item<double>();
    const auto dropped = (values <= floor).sum().item<int64_t>();
    const Tensor roots = values.slice(0, dropped).sqrt();
    const Tensor kept = vectors.slice(1, dropped);
    coordinates_ = (kept * roots * norms.unsqueeze(1)).contiguous();
    basis_ = kept / roots * scales.unsqueeze(1);
  }

  [[nodiscard]] int64_t dimension() const { return basis_.size(1); }
  /// Those of each vector, as rows.
  [[nodiscard]] const Tensor& coordinates() const { return coordinates_; }
  /// The coordinates of one of the vectors.
  [[nodiscard]] Tensor coordinates(int64_t index) const { return coordinates_[index]; }
  /// The coefficients of the vectors that add up to the point with these coordinates.
  [[nodiscard]] std::vector<double> coefficients(const Tensor& point) const {
    return host_values(basis_.mv(point));
  }

 private:
  Tensor coordinates_;
  Tensor basis_;
};

}  // namespace torchqn::detail
