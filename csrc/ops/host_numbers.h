#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/CPUAllocator.h>

namespace torchqn::ops {

/// An uninitialised float64 vector on the CPU, for the few numbers that go into or come out of a
/// pass. at::empty would align it for wide loads, which takes a tenth of a small iteration.
inline at::Tensor new_host_numbers(int64_t count) {
  const size_t bytes = count * sizeof(double);
  void* data = ::operator new(bytes);
  c10::DataPtr owner(data, data, [](void* own) { ::operator delete(own); }, at::kCPU);
  c10::Storage storage(c10::Storage::use_byte_size_t(), bytes, std::move(owner),
                       c10::GetCPUAllocator(), /*resizable=*/true);
  at::Tensor numbers = at::detail::make_tensor<c10::TensorImpl>(
      std::move(storage), c10::DispatchKey::CPU, caffe2::TypeMeta::Make<double>());
  numbers.unsafeGetTensorImpl()->set_sizes_contiguous({count});
  return numbers;
}

}  // namespace torchqn::ops
