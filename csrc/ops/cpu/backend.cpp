// Runs the CPU kernels on torch's threads.
#include <ATen/Parallel.h>

#include <algorithm>
#include <bit>
#include <cmath>

#include "ops/cpu/variants.h"
#include "ops/fused_box.h"
#include "ops/host_numbers.h"
#include "ops/registration.h"

namespace torchqn::ops::cpu {
namespace {

// Below this many elements read, waking the other threads costs more than they save.
constexpr int64_t kParallelWork = 65536;
// From this length on, the light passes use threads too, since the passes over a history do: each
// part of a vector then stays in the cache of one core.
constexpr int64_t kParallelSize = 8192;

constexpr int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }

/// The blocks of a vector depend on its length alone, and their sums are added in order, so a
/// result has the same bits with any number of threads.
struct Blocks {
  explicit Blocks(int64_t size, int64_t usual_length = 4096, int64_t alignment = 64) {
    // A power of two divides evenly among the usual numbers of threads.
    constexpr uint64_t kMostBlocks = 256;
    const uint64_t wanted = std::bit_ceil<uint64_t>(divide_up(size, usual_length));
    const int64_t even = divide_up(size, static_cast<int64_t>(std::min(wanted, kMostBlocks)));
    length = std::max<int64_t>(1, divide_up(even, alignment)) * alignment;
    count = divide_up(size, length);
  }

  int64_t length;
  int64_t count;
};

enum class Order : std::uint8_t { Forward, Backward };

class CpuBackend {
 public:
  explicit CpuBackend(at::Device /*device*/) : kernels_(*active_variant().kernels) {}

  template <class T>
  const T* table(c10::ArrayRef<T> items) {
    static_assert(sizeof(T) % sizeof(uintptr_t) == 0);
    auto& copy = tables_.at(tables_used_++);
    copy.resize_for_overwrite(items.size() * sizeof(T) / sizeof(uintptr_t));
    auto* first = reinterpret_cast<T*>(copy.data());
    std::uninitialized_copy(items.begin(), items.end(), first);
    return first;
  }

  const double* numbers(const Tensor& tensor) {
    numbers_ = tensor.scalar_type() == at::kDouble ? tensor : tensor.detach().to(at::kDouble);
    numbers_ = numbers_.contiguous();
    return numbers_.const_data_ptr<double>();
  }

  [[nodiscard]] Tensor run(const GatherPass& pass, Reduction reduction) const {
    return run(kernels_.gather, pass, reduction, pass.size, 3);
  }
  [[nodiscard]] Tensor run(const ScatterPass& pass, Reduction reduction) const {
    return run(kernels_.scatter, pass, reduction, pass.size, 2);
  }
  [[nodiscard]] Tensor run(const AdvancePass& pass, Reduction reduction) const {
    return run(kernels_.advance, pass, reduction, pass.size, 4);
  }
  [[nodiscard]] Tensor run(const DotsPass& pass, Reduction reduction) const {
    return run(kernels_.dots, pass, reduction, pass.size, pass.rows.count + pass.vectors.count);
  }
  [[nodiscard]] Tensor run(const PairPass& pass, Reduction reduction) const {
    const DotsPass& products = pass.products;
    return run(kernels_.store_pair, pass, reduction, products.size, products.rows.count + 2);
  }
  // Backward, because the blocks that the pass before it read last are still in the cache.
  [[nodiscard]] Tensor run(const CombinePass& pass, Reduction reduction) const {
    return run(kernels_.combine, pass, reduction, pass.size, pass.rows.count + 2, Order::Backward);
  }
  [[nodiscard]] Tensor run(const DensePass& pass, Reduction reduction) const {
    constexpr int64_t kRows = 16;
    return run(kernels_.dense, pass, reduction, pass.size, pass.size,
               pass.update ? Order::Backward : Order::Forward, Blocks(pass.size, kRows, 4));
  }
  [[nodiscard]] Tensor run(const FreeLargestPass& pass, Reduction reduction) const {
    return run(kernels_.free_largest, pass, reduction, pass.size, 4);
  }
  [[nodiscard]] Tensor run(const FindFreePass& pass, Reduction reduction) const {
    return run(kernels_.find_free, pass, reduction, pass.size, 8);
  }
  [[nodiscard]] Tensor run(const AimPass& pass, Reduction reduction) const {
    return run(kernels_.aim, pass, reduction, pass.size, 6);
  }
  [[nodiscard]] Tensor run(const ColumnsPass& pass, Reduction reduction) const {
    return run(kernels_.columns, pass, reduction, pass.size, pass.rows.count);
  }

 private:
  template <class Pass>
  static Tensor run(void (*kernel)(const Pass&, Block), const Pass& pass, Reduction reduction,
                    int64_t size, int64_t streams, Order order = Order::Forward,
                    std::optional<Blocks> own_blocks = std::nullopt) {
    const Blocks blocks = own_blocks.value_or(Blocks(size));
    const int64_t width = reduction.sums + reduction.maxima;
    if (blocks.count == 1) {
      Tensor result = reduce({}, reduction);
      kernel(pass, {.begin = 0, .end = size, .result = result.mutable_data_ptr<double>()});
      return result;
    }
    c10::SmallVector<double, 128> partials(blocks.count * width, 0.0);
    const bool is_parallel = size >= kParallelSize || size * streams >= kParallelWork;
    const int64_t grain = is_parallel ? 1 : blocks.count;
    at::parallel_for(0, blocks.count, grain, [&](int64_t first, int64_t last) {
      for (int64_t i = first; i < last; ++i) {
        const int64_t block = order == Order::Forward ? i : first + last - 1 - i;
        kernel(pass, {.begin = block * blocks.length,
                      .end = std::min(size, (block + 1) * blocks.length),
                      .result = partials.data() + (block * width)});
      }
    });
    return reduce(partials, reduction);
  }

  static Tensor reduce(c10::ArrayRef<double> partials, Reduction reduction) {
    const int64_t width = reduction.sums + reduction.maxima;
    Tensor result = new_host_numbers(width);
    auto* totals = result.mutable_data_ptr<double>();
    std::fill_n(totals, width, 0.0);
    for (const double* block = partials.begin(); block != partials.end(); block += width) {
      for (int64_t i = 0; i < reduction.sums; ++i) {
        totals[i] += block[i];
      }
      for (int64_t i = reduction.sums; i < width; ++i) {
        totals[i] = block[i] > totals[i] || std::isnan(block[i]) ? block[i] : totals[i];
      }
    }
    return result;
  }

  const Kernels& kernels_;
  std::array<c10::SmallVector<uintptr_t, 32>, 2> tables_;
  size_t tables_used_ = 0;
  Tensor numbers_;
};

}  // namespace

TORCH_LIBRARY_IMPL(torchqn, CPU, library) {
  if (!wants_portable()) {
    register_kernels<Fused<CpuBackend>>(library);
    register_box_kernels<FusedBox<CpuBackend>>(library);
  }
}

}  // namespace torchqn::ops::cpu
