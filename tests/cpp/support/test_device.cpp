#include "support/test_device.h"

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CachingDeviceAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <c10/util/ScopeExit.h>
#include <torch/library.h>

#include <atomic>

namespace torchqn::test {
namespace {

constexpr c10::DeviceType kTestType = c10::DeviceType::PrivateUse1;

std::atomic<int64_t> read_count = 0;
std::atomic<int64_t> call_count = 0;
/// The fallback's own copies stand for work on the device.
thread_local bool is_in_fallback = false;

struct TestAllocator final : c10::DeviceAllocator {
  at::DataPtr allocate(size_t bytes) override {
    void* data = c10::alloc_cpu(bytes);
    return {data, data, c10::free_cpu, at::Device(kTestType, 0)};
  }
  void copy_data(void* target, const void* source, size_t bytes) const override {
    default_copy_data(target, source, bytes);
  }
  std::pair<size_t, size_t> getMemoryInfo(c10::DeviceIndex /*index*/) override {
    return {kMemoryOfTestDevice / 3, kMemoryOfTestDevice};
  }

  // It has no cache and keeps no counts.
  bool initialized() override { return true; }
  void emptyCache(c10::MempoolId_t /*pool*/) override {}
  void recordStream(const at::DataPtr& /*data*/, c10::Stream /*stream*/) override {}
  c10::CachingDeviceAllocator::DeviceStats getDeviceStats(c10::DeviceIndex /*index*/) override {
    return {};
  }
  void resetAccumulatedStats(c10::DeviceIndex /*index*/) override {}
  void resetPeakStats(c10::DeviceIndex /*index*/) override {}
};

struct TestHooks final : at::PrivateUse1HooksInterface {
  [[nodiscard]] bool hasPrimaryContext(c10::DeviceIndex /*index*/) const override { return true; }
};

struct TestGuard final : c10::impl::DeviceGuardImplInterface {
  [[nodiscard]] c10::DeviceType type() const override { return kTestType; }
  [[nodiscard]] c10::Device getDevice() const override { return {kTestType, 0}; }
  [[nodiscard]] c10::Device exchangeDevice(c10::Device /*device*/) const override {
    return getDevice();
  }
  void setDevice(c10::Device /*device*/) const override {}
  void uncheckedSetDevice(c10::Device /*device*/) const noexcept override {}
  [[nodiscard]] c10::Stream getStream(c10::Device device) const noexcept override {
    return c10::Stream(c10::Stream::DEFAULT, device);
  }
  [[nodiscard]] c10::Stream exchangeStream(c10::Stream stream) const noexcept override {
    return stream;
  }
  [[nodiscard]] c10::DeviceIndex deviceCount() const noexcept override { return 1; }
};

TestAllocator test_allocator;
C10_REGISTER_GUARD_IMPL(PrivateUse1, TestGuard)

at::Tensor empty_on_device(at::IntArrayRef size, std::optional<at::ScalarType> dtype,
                           std::optional<at::Layout> /*layout*/,
                           std::optional<at::Device> /*device*/, std::optional<bool> /*pinned*/,
                           std::optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(size, &test_allocator,
                                   c10::DispatchKeySet(c10::DispatchKey::PrivateUse1),
                                   c10::dtype_or_default(dtype), format);
}

at::Tensor empty_strided_on_device(at::IntArrayRef size, at::IntArrayRef stride,
                                   std::optional<at::ScalarType> dtype,
                                   std::optional<at::Layout> /*layout*/,
                                   std::optional<at::Device> /*device*/,
                                   std::optional<bool> /*pinned*/) {
  return at::detail::empty_strided_generic(size, stride, &test_allocator,
                                           c10::DispatchKeySet(c10::DispatchKey::PrivateUse1),
                                           c10::dtype_or_default(dtype));
}

const at::Tensor& resize_on_device(const at::Tensor& self, at::IntArrayRef size,
                                   std::optional<at::MemoryFormat> format) {
  if (self.sizes() != size) {
    const at::Tensor fresh = empty_on_device(size, self.scalar_type(), {}, {}, {}, format);
    self.unsafeGetTensorImpl()->set_storage_keep_dtype(fresh.storage());
    self.unsafeGetTensorImpl()->set_sizes_and_strides(size, fresh.strides(), 0);
  }
  return self;  // NOLINT(bugprone-return-const-ref-from-parameter): the operator's signature
}

at::Tensor& set_storage(at::Tensor& self, at::Storage storage, int64_t offset, at::IntArrayRef size,
                        at::IntArrayRef stride) {
  self.unsafeGetTensorImpl()->set_storage_keep_dtype(std::move(storage));
  self.unsafeGetTensorImpl()->set_sizes_and_strides(size, stride, offset);
  return self;
}

at::Tensor on_host(const at::Tensor& tensor) {
  if (tensor.is_cpu()) {
    return tensor;
  }
  at::Tensor alias =
      at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), tensor.scalar_type());
  alias._set_conj(tensor.is_conj());
  alias._set_neg(tensor.is_neg());
  return alias;
}

at::Tensor copy_from(const at::Tensor& source, const at::Tensor& target, bool /*non_blocking*/) {
  read_count += target.is_cpu() && !is_in_fallback ? 1 : 0;
  call_count += is_in_fallback ? 0 : 1;
  on_host(target).copy_(on_host(source));
  return target;
}

at::Tensor copy_from_and_resize(const at::Tensor& source, const at::Tensor& target) {
  return copy_from(source, target.resize_(source.sizes()), false);
}

void check_on_device(const c10::OperatorHandle& op, const c10::IValue& argument) {
  if (argument.isTensorList()) {
    for (const c10::IValue& item : argument.toListRef()) {
      check_on_device(op, item);
    }
  } else if (argument.isTensor() && argument.toTensor().defined()) {
    TORCH_CHECK(!argument.toTensor().is_cpu() || argument.toTensor().dim() == 0, op.schema().name(),
                " got a CPU tensor among those of the test device");
  }
}

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  for (const c10::IValue& argument : torch::jit::last(*stack, op.schema().arguments().size())) {
    check_on_device(op, argument);
  }
  const std::string& name = op.schema().name();
  ++call_count;
  read_count +=
      name == "aten::_local_scalar_dense" || name == "aten::nonzero" || name == "aten::equal" ? 1
                                                                                              : 0;
  const auto leave =
      c10::make_scope_exit([was = std::exchange(is_in_fallback, true)] { is_in_fallback = was; });
  const c10::IValue first = torch::jit::last(*stack, op.schema().arguments().size()).front();
  TORCH_CHECK(name != "aten::_linalg_eigh" || first.toTensor().dim() < 3 ||
                  first.toTensor().size(0) < 32'768,
              "too many matrices for one call of eigh");
  at::native::cpu_fallback(op, stack, /*error_on_views=*/true);
  if (name == "aten::linalg_cholesky_ex") {
    // A NaN spreads through the factor, and is no failure.
    const at::Tensor has_nan = on_host(first.toTensor()).isnan().flatten(-2).any(-1);
    const auto results = torch::jit::last(*stack, 2);
    on_host(results[0].toTensor()).masked_fill_(has_nan.unsqueeze(-1).unsqueeze(-1), NAN);
    on_host(results[1].toTensor()).masked_fill_(has_nan, 0);
  }
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty_on_device);
  library.impl("empty_strided", empty_strided_on_device);
  library.impl("resize_", resize_on_device);
  library.impl("set_.source_Storage_storage_offset", set_storage);
  library.impl("_copy_from", copy_from);
  library.impl("_copy_from_and_resize", copy_from_and_resize);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("unfold", at::native::unfold);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("view_as_real", at::native::view_as_real);
  library.impl("view_as_complex", at::native::view_as_complex);
}

// A copy is what resolves a lazy conjugate or sign, so it must not be asked to resolve them first.
TORCH_LIBRARY_IMPL(aten, Conjugate, library) {
  library.impl("_copy_from", torch::CppFunction::makeFallthrough());
}
TORCH_LIBRARY_IMPL(aten, Negative, library) {
  library.impl("_copy_from", torch::CppFunction::makeFallthrough());
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<run_on_host>());
}

}  // namespace

c10::Device test_device() {
  static TestHooks hooks;
  if (!at::isPrivateUse1HooksRegistered()) {
    // This makes it the process's one accelerator, so the CUDA tests need a process of their own.
    c10::register_privateuse1_backend("test");
    at::RegisterPrivateUse1HooksInterface(&hooks);
    c10::SetAllocator(kTestType, &test_allocator);
  }
  return {kTestType, 0};
}

int64_t reads_from_test_device() { return read_count; }

}  // namespace torchqn::test

/// For the Python tests.
extern "C" C10_EXPORT void torchqn_register_test_device() { torchqn::test::test_device(); }
extern "C" C10_EXPORT int64_t torchqn_test_device_waits() { return torchqn::test::read_count; }
/// Operators and copies. Views and allocations launch nothing, and do not count.
extern "C" C10_EXPORT int64_t torchqn_test_device_calls() { return torchqn::test::call_count; }
