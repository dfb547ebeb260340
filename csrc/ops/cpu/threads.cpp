#include "ops/cpu/threads.h"

#include <ATen/Parallel.h>

namespace torchqn::ops::cpu {

void for_each_on_threads(int64_t first, int64_t last, const std::function<void(int64_t)>& body) {
  at::parallel_for(first, last, 1, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      body(i);
    }
  });
}

}  // namespace torchqn::ops::cpu
