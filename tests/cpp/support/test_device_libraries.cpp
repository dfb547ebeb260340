// What the simulated device copies from cuDNN, which has no part in the CPU's convolutions: by
// default they round their float32 operands to TF32.
#include <ATen/ATen.h>
#include <torch/library.h>

namespace torchqn::test {
namespace {

using at::IntArrayRef;
using at::Tensor;

Tensor as_cudnn_reads(const Tensor& operand) {
  const bool is_rounded =
      operand.scalar_type() == at::kFloat &&
      at::globalContext().float32Precision(at::Float32Backend::CUDA, at::Float32Op::CONV) ==
          at::Float32Precision::TF32;
  // TF32 has all but the last 13 bits of a float32.
  constexpr int kKeptBits = -(1 << 13);
  return is_rounded ? operand.cpu().view(at::kInt).bitwise_and(kKeptBits).view(at::kFloat)
                    : operand.cpu();
}

Tensor convolve(const Tensor& input, const Tensor& weight, const std::optional<Tensor>& bias,
                IntArrayRef stride, IntArrayRef padding, IntArrayRef dilation, bool is_transposed,
                IntArrayRef output_padding, int64_t groups) {
  return at::convolution(as_cudnn_reads(input), as_cudnn_reads(weight),
                         bias && bias->defined() ? bias->cpu() : Tensor(), stride, padding,
                         dilation, is_transposed, output_padding, groups)
      .to(input.device());
}

std::tuple<Tensor, Tensor, Tensor> convolve_backward(const Tensor& gradient, const Tensor& input,
                                                     const Tensor& weight, IntArrayRef stride,
                                                     IntArrayRef padding, IntArrayRef dilation,
                                                     bool is_transposed, IntArrayRef output_padding,
                                                     int64_t groups, std::array<bool, 3> mask) {
  const auto [of_input, of_weight, of_bias] = at::convolution_backward(
      as_cudnn_reads(gradient), as_cudnn_reads(input), as_cudnn_reads(weight), {gradient.size(1)},
      stride, padding, dilation, is_transposed, output_padding, groups, mask);
  const auto back = [&](const Tensor& own) { return own.defined() ? own.to(input.device()) : own; };
  return {back(of_input), back(of_weight), back(of_bias)};
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("convolution_overrideable", convolve);
  library.impl("convolution_backward_overrideable", convolve_backward);
}

}  // namespace
}  // namespace torchqn::test
