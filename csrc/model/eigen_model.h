#pragma once

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_eigh.h>

#include "model/algebra/trust_subproblem.h"
#include "model/model.h"

namespace torchqn::detail {

/// A symmetric float64 matrix B by its eigenvectors: what the two SR1 models have in common.
class EigenModel {
 public:
  explicit EigenModel(const Tensor& hessian) {
    std::tie(values_, vectors_) = at::linalg_eigh(hessian);
    eigenvalues_ = host_values(values_);
  }

  struct Step {
    Tensor p;
    /// p'Bp
    double curvature;
  };

  [[nodiscard]] Step minimize_within(const Tensor& gradient, double radius) const {
    const std::vector<double> step =
        solve_trust_subproblem(eigenvalues_, host_values(vectors_.t().mv(gradient)), radius);
    double curvature = 0;
    for (size_t i = 0; i < step.size(); ++i) {
      curvature += eigenvalues_[i] * step[i] * step[i];
    }
    return {.p = vectors_.mv(host_tensor(step).to(vectors_.options())), .curvature = curvature};
  }

  [[nodiscard]] Tensor solve(const Tensor& vector) const {
    return vectors_.mv(vectors_.t().mv(vector) / values_);
  }
  [[nodiscard]] std::vector<double> inverse_eigenvalues() const {
    return host_values(values_.reciprocal());
  }

 private:
  Tensor values_;
  Tensor vectors_;
  std::vector<double> eigenvalues_;
};

/// Whether the SR1 update r r' / r's, with r = y - Bs, is safely bounded.
inline bool is_safe_sr1_update(double rs, double rr, double ss) {
  return std::isnormal(rs) && std::isfinite(rr / rs) &&
         std::abs(rs) > kCaution * std::sqrt(rr) * std::sqrt(ss);
}

/// The multiple of the identity that SR1 updates start from: the size of the curvature that a pair
/// shows, whatever its sign, or 0 if it shows none.
inline double first_sr1_curvature(double ss, double yy) {
  const double curvature = std::sqrt(yy) / std::sqrt(ss);
  return std::isnormal(curvature) ? curvature : 0;
}

}  // namespace torchqn::detail
