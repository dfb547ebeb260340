// A device that needs no hardware: PrivateUse1, with its memory and arithmetic on the CPU. Like a
// GPU it refuses to mix its tensors with the host's, and it counts the times that a GPU would make
// the host wait.
#pragma once

#include <c10/core/Device.h>

#include <cstdint>

namespace torchqn::test {

c10::Device test_device();

/// Copies to the host and reads of single values, so far.
int64_t reads_from_test_device();

}  // namespace torchqn::test
