// Enough of CUDA to run its kernels' source on the CPU. Blocks run one after another. A block's
// threads are fibres that each run until they reach a barrier or a shuffle, so a missing barrier
// gives a wrong result every time rather than now and then.
#pragma once

#include <dlfcn.h>
#include <gnu/lib-names.h>
#include <ucontext.h>

#include <csetjmp>
#include <cstdint>
#include <functional>
#include <stdexcept>
#include <utility>
#include <vector>

#include "ops/cuda/launch.h"

// NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming): CUDA's and the
// sanitizer's names
extern "C" void __sanitizer_start_switch_fiber(void** fake_stack, const void* bottom, size_t size);
extern "C" void __sanitizer_finish_switch_fiber(void* fake_stack, const void** bottom,
                                                size_t* size);

#define __global__
#define __device__
#define __shared__ static

struct Index {
  unsigned x = 0;
};
inline Index threadIdx;
inline Index blockIdx;
inline Index gridDim;
// NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming)

namespace torchqn::test {

class ThreadBlock {
 public:
  static constexpr int kThreads = ops::cuda::kThreads;
  static constexpr int kWarp = ops::cuda::kWarp;

  static ThreadBlock& instance() {
    static ThreadBlock block;
    return block;
  }

  /// Results must not depend on which warp gets ahead.
  void set_reversed(bool is_reversed) { is_reversed_ = is_reversed; }

  void run(const std::function<void()>& kernel) {
    kernel_ = &kernel;
    do {
      for (int i = 0; i < kThreads; i += kWarp) {
        run_warp(is_reversed_ ? kThreads - kWarp - i : i);
      }
      require_agreement(0, kThreads);
    } while (threads_[0].stop == Stop::Barrier);
  }

  void barrier() { pause(Stop::Barrier); }

  double shuffle_down(double value, int distance) {
    Thread& self = threads_[threadIdx.x];
    self.offered = value;
    self.source = (threadIdx.x % kWarp) + distance < kWarp ? threadIdx.x + distance : threadIdx.x;
    pause(Stop::Shuffle);
    return self.received;
  }

 private:
  enum class Stop : std::uint8_t { Shuffle, Barrier, Done };

  struct Thread {
    std::vector<char> stack = std::vector<char>(size_t{1} << 16U);
    jmp_buf place{};
    bool has_started = false;
    Stop stop = Stop::Done;
    double offered = 0;
    double received = 0;
    unsigned source = 0;
  };

  void run_warp(int first) {
    do {
      for (int i = first; i < first + kWarp; ++i) {
        resume(i);
      }
      require_agreement(first, kWarp);
      for (int i = first; i < first + kWarp; ++i) {
        threads_[i].received = threads_[threads_[i].source].offered;
      }
    } while (threads_[first].stop == Stop::Shuffle);
  }

  void require_agreement(int first, int count) const {
    for (int i = first; i < first + count; ++i) {
      if (threads_[i].stop != threads_[first].stop) {
        throw std::logic_error("threads diverge at a barrier or a shuffle");
      }
    }
  }

  // NOLINTBEGIN(*-avoid-setjmp-longjmp, *-array-to-pointer-decay)
  // A context only starts a fibre. Switching contexts takes system calls, and there are millions of
  // switches.
  void resume(int index) {
    Thread& thread = threads_[index];
    threadIdx.x = index;
    void* fake_stack = nullptr;
    if (_setjmp(scheduler_) == 0) {
      __sanitizer_start_switch_fiber(&fake_stack, thread.stack.data(), thread.stack.size());
      enter(thread);
    }
    __sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr);
  }

  /// The C library's own _longjmp. The sanitizer's makes a system call, and clears the marks around
  /// the local variables of the fibre that is being left.
  [[gnu::no_sanitize_address]] static void jump(jmp_buf place) {
    static const auto plain =
        reinterpret_cast<void (*)(jmp_buf, int)>(dlsym(dlopen(LIBC_SO, RTLD_LAZY), "_longjmp"));
    plain(place, 1);
  }

  /// Neither this nor `jump` returns, so marks that the sanitizer made in them would stay for good.
  [[gnu::no_sanitize_address]] static void enter(Thread& thread) {
    if (std::exchange(thread.has_started, true)) {
      jump(thread.place);
    }
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = thread.stack.data();
    start.uc_stack.ss_size = thread.stack.size();
    makecontext(&start, serve, 0);
    setcontext(&start);
  }

  void pause(Stop stop) {
    Thread& thread = threads_[threadIdx.x];
    thread.stop = stop;
    void* fake_stack = nullptr;
    if (_setjmp(thread.place) == 0) {
      __sanitizer_start_switch_fiber(&fake_stack, scheduler_stack_, scheduler_stack_size_);
      jump(scheduler_);
    }
    __sanitizer_finish_switch_fiber(fake_stack, &scheduler_stack_, &scheduler_stack_size_);
  }
  // NOLINTEND(*-avoid-setjmp-longjmp, *-array-to-pointer-decay)

  static void serve() {
    ThreadBlock& block = instance();
    __sanitizer_finish_switch_fiber(nullptr, &block.scheduler_stack_, &block.scheduler_stack_size_);
    while (true) {
      (*block.kernel_)();
      block.pause(Stop::Done);
    }
  }

  std::vector<Thread> threads_ = std::vector<Thread>(kThreads);
  const std::function<void()>* kernel_ = nullptr;
  bool is_reversed_ = false;
  jmp_buf scheduler_{};
  const void* scheduler_stack_ = nullptr;
  size_t scheduler_stack_size_ = 0;
};

struct LaunchOnCpu {
  template <class Kernel, class... Arguments>
  void operator()(Kernel kernel, int64_t blocks, const Arguments&... arguments) const {
    gridDim.x = blocks;
    launches += blocks > 0 ? 1 : 0;  // StreamLaunch skips an empty grid.
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
      ThreadBlock::instance().run([&] {
        if (std::cmp_less(threadIdx.x, threads)) {
          kernel(arguments...);
        }
      });
    }
  }

  int threads = ThreadBlock::kThreads;
  static inline int64_t launches = 0;
};

}  // namespace torchqn::test

// NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming): CUDA's own names
inline void __syncthreads() { torchqn::test::ThreadBlock::instance().barrier(); }

inline double __shfl_down_sync(unsigned /*mask*/, double value, int distance) {
  return torchqn::test::ThreadBlock::instance().shuffle_down(value, distance);
}
// NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming)
