#include <c10/core/CachingDeviceAllocator.h>
#include <torchqn/detail/option_table.h>

#include <mutex>
#include <unordered_map>

namespace torchqn::detail {
namespace {

/// The host's memory is shared with other programs, and in a container its size says little.
constexpr int64_t kLimitOnHost = int64_t{1} << 32U;

/// Half is left for the model and its graph. The share is of all the memory, and not of what is
/// free, because the limit chooses between solvers and a run must repeat.
int64_t limit_on_accelerator(at::Device device) try {
  auto* allocator = dynamic_cast<c10::DeviceAllocator*>(c10::GetAllocator(device.type()));
  return allocator == nullptr
             ? kLimitOnHost
             : static_cast<int64_t>(allocator->getMemoryInfo(device.index()).second / 2);
} catch (const c10::Error&) {
  // Not every back end tells its size.
  return kLimitOnHost;
}

}  // namespace

int64_t memory_limit_on(at::Device device, const c10::IValue& option) {
  if (!option.isNone() || device.is_cpu()) {
    return option.isNone() ? kLimitOnHost : option.toInt();
  }
  // Options are read at every step, and asking the driver is slow.
  static std::mutex mutex;
  static std::unordered_map<at::Device, int64_t> limits;
  const std::scoped_lock lock(mutex);
  const auto known = limits.find(device);
  return known != limits.end() ? known->second : (limits[device] = limit_on_accelerator(device));
}

}  // namespace torchqn::detail
