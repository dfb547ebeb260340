#pragma once

#include "model/gauss_newton/low_rank/scaled_jacobian.h"

namespace torchqn::detail {

/// The entries of the kernel matrix AA', which are the inner products of the rows of A. They come
/// from the factors wherever that is cheaper. All ranks must call each function together.
class RowKernel {
 public:
  /// A few rows of J, which every rank has: one part for each parameter.
  using Rows = std::vector<JacobianPart>;

  explicit RowKernel(const ScaledJacobian& jacobian);

  /// How long an entry takes, in operations of a matrix product.
  [[nodiscard]] double cost() const;
  /// For this rank's rows.
  [[nodiscard]] Tensor diagonal() const;

  /// Of `count` rows in all, this rank gives those from `first` on. `own` has their numbers, in
  /// rising order.
  [[nodiscard]] Rows gather(const std::vector<int64_t>& own, int64_t first, int64_t count) const;
  [[nodiscard]] static Rows chosen(Rows rows, const Tensor& indices);

  /// As rows of A.
  [[nodiscard]] Tensor matrix_of(const Rows& rows) const;
  [[nodiscard]] Tensor products_among(const Rows& rows) const;
  /// With this rank's rows, as [rows, all].
  [[nodiscard]] Tensor products_with_all(const Rows& rows) const;

 private:
  /// How the rows of one parameter travel. With no terms, they do so as whole rows.
  struct Form {
    int64_t terms = 0;
    int64_t height = 0;
    int64_t width = 0;
    /// The parameter's entry of W, which is the same for all its values if there are terms.
    double scale = 1;
  };

  [[nodiscard]] Tensor scales_of(size_t parameter) const;
  /// The rows times W^2, so that their products with rows of J are those of A.
  [[nodiscard]] Rows weighted(Rows rows) const;

  const ScaledJacobian& scaled_;
  const FactoredJacobian& jacobian_;
  std::vector<Form> forms_;
};

/// Numbers from the host as indices into tensors like `like`.
Tensor indices_for(const Tensor& like, const std::vector<int64_t>& numbers);

}  // namespace torchqn::detail
