#include "residuals/probes.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/ops/empty.h>

namespace torchqn::detail {
namespace {

/// The rounding that a back end may use for one kind of operation in this dtype.
double allowed_epsilon(at::ScalarType dtype, at::Float32Backend backend, at::Float32Op operation) {
  if (c10::toRealValueType(dtype) != at::kFloat) {
    return epsilon_of(dtype);
  }
  const auto allowed = at::globalContext().float32Precision(backend, operation);
  if (allowed == at::Float32Precision::BF16) {
    return epsilon_of(at::kBFloat16);
  }
  // TF32 has the digits of float16.
  return epsilon_of(allowed == at::Float32Precision::TF32 ? at::kHalf : dtype);
}

}  // namespace

double product_epsilon(at::ScalarType dtype) {
  return std::max(allowed_epsilon(dtype, at::Float32Backend::CUDA, at::Float32Op::MATMUL),
                  allowed_epsilon(dtype, at::Float32Backend::MKLDNN, at::Float32Op::MATMUL));
}

double epsilon_at(const Edge& edge) {
  const at::ScalarType dtype = dtype_at(edge);
  const std::string name = edge.function->name();
  const bool is_convolution = name.find("Convolution") != std::string::npos;
  if (!is_convolution && name.find("Rnn") == std::string::npos) {
    return product_epsilon(dtype);
  }
  // cuDNN has switches of its own, which allow TF32 by default. That must not loosen the checks of
  // a model on the CPU, or of one without these layers.
  const auto backend =
      device_at(edge).is_cpu() ? at::Float32Backend::MKLDNN : at::Float32Backend::CUDA;
  return std::max(
      product_epsilon(dtype),
      allowed_epsilon(dtype, backend, is_convolution ? at::Float32Op::CONV : at::Float32Op::RNN));
}

Tensor random_like(const Tensor& tensor) {
  const Tensor uniform =
      at::empty(tensor.sizes(), at::kDouble).uniform_(-1, 1, at::detail::createCPUGenerator(0));
  return uniform.sign().add_(uniform).div_(2).to(tensor.scalar_type()).to(tensor.device());
}

}  // namespace torchqn::detail
