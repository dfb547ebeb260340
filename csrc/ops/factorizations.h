// LibTorch's factorisations, made to behave on a GPU as they do on the CPU.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/linalg_eigh.h>

namespace torchqn::ops {

struct Cholesky {
  at::Tensor factors;
  /// For each matrix, whether it is not positive definite or holds a NaN.
  at::Tensor has_failed;
};

/// Of one matrix or a batch. It does not wait for the device.
inline Cholesky cholesky(const at::Tensor& matrices, bool upper = false) {
  const auto [factors, info] = at::linalg_cholesky_ex(matrices, upper);
  // cuSOLVER reports no failure for a NaN, but any NaN reaches the factor's diagonal.
  return {.factors = factors,
          .has_failed = factors.diagonal(0, -2, -1).isnan().any(-1).logical_or_(info)};
}

/// The eigenvalues and eigenvectors of a batch of symmetric matrices, however many there are.
inline std::tuple<at::Tensor, at::Tensor> eigh_of_batch(const at::Tensor& matrices) {
  // cuSOLVER is reported to fail above about twice this many.
  constexpr int64_t kMostAtOnce = 16384;
  if (matrices.size(0) <= kMostAtOnce) {
    return at::linalg_eigh(matrices);
  }
  std::vector<at::Tensor> values;
  std::vector<at::Tensor> vectors;
  for (const at::Tensor& chunk : matrices.split(kMostAtOnce)) {
    std::tie(values.emplace_back(), vectors.emplace_back()) = at::linalg_eigh(chunk);
  }
  return {at::cat(values), at::cat(vectors)};
}

}  // namespace torchqn::ops
