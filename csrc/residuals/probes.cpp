#include "residuals/probes.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/ops/empty.h>

namespace torchqn::detail {

double product_epsilon(at::ScalarType dtype) {
  double epsilon = epsilon_of(dtype);
  if (c10::toRealValueType(dtype) != at::kFloat) {
    return epsilon;
  }
  for (const auto backend : {at::Float32Backend::CUDA, at::Float32Backend::MKLDNN}) {
    const auto allowed = at::globalContext().float32Precision(backend, at::Float32Op::MATMUL);
    if (allowed == at::Float32Precision::TF32 || allowed == at::Float32Precision::BF16) {
      // TF32 has the digits of float16.
      epsilon = std::max(
          epsilon, epsilon_of(allowed == at::Float32Precision::TF32 ? at::kHalf : at::kBFloat16));
    }
  }
  return epsilon;
}

Tensor random_like(const Tensor& tensor) {
  const Tensor uniform =
      at::empty(tensor.sizes(), at::kDouble).uniform_(-1, 1, at::detail::createCPUGenerator(0));
  return uniform.sign().add_(uniform).div_(2).to(tensor.scalar_type()).to(tensor.device());
}

}  // namespace torchqn::detail
