#pragma once

#include <cstdint>
#include <functional>

namespace torchqn::ops::cpu {

/// Calls `body` for each number from `first` to before `last`, on torch's threads. Unlike
/// at::parallel_for, it does so from a file that is compiled without OpenMP too.
void for_each_on_threads(int64_t first, int64_t last, const std::function<void(int64_t)>& body);

}  // namespace torchqn::ops::cpu
