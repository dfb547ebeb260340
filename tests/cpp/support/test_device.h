// A device that needs no hardware: PrivateUse1, with its memory and arithmetic on the CPU. Like a
// GPU it refuses to mix its tensors with the host's, and it counts the times that a GPU would make
// the host wait. It has the faults that are reported of cuSOLVER, and cuDNN's rounding.
#pragma once

#include <c10/core/Device.h>

#include <cstdint>

namespace torchqn::test {

constexpr int64_t kMemoryOfTestDevice = int64_t{80} << 30U;

C10_EXPORT c10::Device test_device();

/// Copies to the host and reads of single values, so far.
C10_EXPORT int64_t reads_from_test_device();

}  // namespace torchqn::test
