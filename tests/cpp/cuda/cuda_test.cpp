// The C++ tests that need a GPU. They are a program of their own for two reasons: the simulated
// device of the other tests would be the process's one accelerator, and a machine with a GPU may
// have no GoogleTest.
//
// With the argument "kernels" it launches each kernel at small sizes only, for compute-sanitizer.
#include <c10/core/StreamGuard.h>
#include <c10/core/impl/VirtualGuardImpl.h>

#include <iostream>
#include <span>

#include "support/device_checks.h"
#include "support/operator_comparison.h"

namespace torchqn::test {
namespace {

/// The exit code by which CTest and the GPU check know a skipped test.
constexpr int kSkipped = 77;

class Tally {
 public:
  void run(const std::string& name, const std::function<void()>& test) {
    // The name comes first, so that it is there if the test brings the process down.
    std::cout << name << ": " << std::flush;
    try {
      test();
      ++passed_;
      std::cout << "passed\n";
    } catch (const std::exception& error) {
      ++failed_;
      std::cout << "FAILED\n" << error.what() << '\n';
    }
  }

  [[nodiscard]] int finish() const {
    std::cout << passed_ << " passed, " << failed_ << " failed\n";
    return failed_ == 0 ? 0 : 1;
  }

 private:
  int passed_ = 0;
  int failed_ = 0;
};

void compare_operators(int64_t length, at::Device device) {
  for (const Sizes& sizes : in_each_dtype(length, length % 19, device)) {
    expect_same_as_portable<Dispatched>(sizes);
  }
}

void test_kernels(Tally& tally, at::Device device) {
  tally.run("our kernels run here",
            [&] { TORCH_CHECK(ops::has_kernels(device), ops::cuda_obstacle(device)); });
  for (const int64_t length : {0, 1, 33, 257, 1025, 20011}) {
    tally.run(c10::str("operators of length ", length), [&] { compare_operators(length, device); });
  }
  tally.run("bounded steps", [&] {
    check_convergence(
        recipe<LBFGS>("", LBFGSOptions().bounds(Bounds{.lower = -0.1, .upper = 1.01})), device);
  });
  tally.run("a batch by LBFGS", [&] { check_batch(BatchMethod::LBFGS, device); });
  tally.run("a batch of fits", [&] { check_batch(BatchMethod::LevenbergMarquardt, device); });
}

void test_optimizers(Tally& tally, at::Device device) {
  tally.run("long operators", [&] { compare_operators(1100003, device); });
  for (const Recipe& own : all_recipes()) {
    tally.run(own.name + " converges", [&] { check_convergence(own, device); });
    tally.run(own.name + " converges on another stream", [&] {
      const c10::StreamGuard stream(
          c10::impl::VirtualGuardImpl(device.type()).getNewStream(device));
      check_convergence(own, device);
    });
    tally.run(own.name + " takes its state from another device",
              [&] { check_state_from_another_device(own, device); });
    tally.run(own.name + " keeps its model when the parameters move",
              [&] { check_model_after_a_move(own, device); });
  }
}

}  // namespace
}  // namespace torchqn::test

int main(int argc, char** argv) try {
  if (!at::hasCUDA()) {
    std::cout << "there is no CUDA device\n";
    return torchqn::test::kSkipped;
  }
  const at::Device device(at::kCUDA, 0);
  torchqn::test::Tally tally;
  torchqn::test::test_kernels(tally, device);
  if (std::string_view(std::span(argv, argc).back()) != "kernels") {
    torchqn::test::test_optimizers(tally, device);
  }
  return tally.finish();
} catch (const std::exception& error) {
  std::cout << error.what() << '\n';
  return 1;
}
