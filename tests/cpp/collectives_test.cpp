#include "distributed/collectives.h"

#include <gtest/gtest.h>
#include <torch/headeronly/version.h>
#include <torchqn/options.h>

#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#include "support/optimizers.h"
#include "support/test_device.h"

#if TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR < 13
#define TORCHQN_ALL_GATHER _allgather_base
#define TORCHQN_REDUCE_SCATTER _reduce_scatter_base
#else
#define TORCHQN_ALL_GATHER all_gather_single
#define TORCHQN_REDUCE_SCATTER reduce_scatter_single
#endif

namespace torchqn::test {
namespace {

/// Like NCCL, it takes only its device's tensors. It sums them as two equal ranks would.
class DeviceOnlyGroup final : public c10d::ProcessGroup {
 public:
  DeviceOnlyGroup() : ProcessGroup(0, 2) {
    setBackend(test_device().type(), BackendType::CUSTOM, std::nullopt);
  }

  c10::intrusive_ptr<c10d::Work> allreduce(std::vector<Tensor>& tensors,
                                           const c10d::AllreduceOptions& /*options*/) override {
    TORCH_CHECK(!tensors[0].is_cpu(), "No backend type associated with device type cpu");
    // As under TORCH_NCCL_NAN_CHECK.
    TORCH_CHECK(!tensors[0].cpu().isnan().any().item<bool>(), "a NaN was sent");
    // In a table of scalars, each rank fills its own row.
    tensors[0].add_(tensors[0].dim() == 2 && tensors[0].size(0) == 2 ? tensors[0].flip(0)
                                                                     : tensors[0]);
    ++calls;
    return finished();
  }

  c10::intrusive_ptr<c10d::Work> broadcast(Tensors& /*tensors*/,
                                           const c10d::BroadcastOptions& /*options*/) override {
    return finished();
  }

  c10::intrusive_ptr<c10d::Work> TORCHQN_ALL_GATHER(
      Tensor& whole, Tensor& slice, const c10d::AllgatherOptions& /*options*/) override {
    whole.copy_(slice.cpu().flatten().repeat({2}).view(whole.sizes()));
    return finished();
  }

  c10::intrusive_ptr<c10d::Work> TORCHQN_REDUCE_SCATTER(
      Tensor& slice, Tensor& whole, const c10d::ReduceScatterOptions& /*options*/) override {
    slice.copy_(whole.flatten().narrow(0, 0, slice.numel()).view(slice.sizes()) * 2);
    return finished();
  }

  int64_t calls = 0;

 private:
  static c10::intrusive_ptr<c10d::Work> finished() {
    const auto done = c10::make_intrusive<c10::ivalue::Future>(c10::NoneType::get());
    done->markCompleted();
    return c10d::Work::create_from_future(done);
  }
};

TEST(Collectives, TakeCpuTensorsThroughTheDeviceOfAGroupThatHasNoOther) {
  const c10::intrusive_ptr<c10d::ProcessGroup> group = c10::make_intrusive<DeviceOnlyGroup>();
  Tensor values = at::ones({3});
  detail::collectives_of(group)->all_reduce(values);
  EXPECT_TRUE(values.equal(at::full({3}, 2.0F)));
}

TEST(Collectives, SendNoNaNForAStepThatHasNoLoss) {
  const Tensor x = at::ones({4}, at::kDouble).requires_grad_();
  const auto group = c10::make_intrusive<DeviceOnlyGroup>();
  StochasticMLBFGS optimizer(
      Tensors{x}, StochasticMLBFGSOptions().process_group(group).reduce_gradients(false));
  x.sum().backward();
  optimizer.step();
  EXPECT_GT(group->calls, 0);
  EXPECT_EQ(optimizer.report().iterations, 1);
  EXPECT_TRUE(std::isnan(optimizer.report().loss));
}

TEST(Collectives, KeepTheFactorsOfAFitOnItsDevice) {
  // With nearly equal columns the normal matrix loses all its digits, and QR takes over.
  for (const bool is_singular : {true, false}) {
    const Tensor matrix = at::linspace(1, 2, 8, at::kDouble)
                              .unsqueeze(1)
                              .pow(at::arange(4) * (is_singular ? 1e-5 : 1))
                              .to(test_device());
    const Tensor x = at::zeros({4}, at::kDouble).to(test_device()).requires_grad_();
    const Tensor data = at::linspace(0, 9, 8, at::kDouble).sin().to(test_device());
    LevenbergMarquardt optimizer(Tensors{x},
                                 LevenbergMarquardtOptions().initial_damping(1e-20).process_group(
                                     c10::make_intrusive<DeviceOnlyGroup>()));
    const auto start = optimizer.step([&] { return matrix.mv(x) - data; }).item<double>();
    EXPECT_LT(optimizer.report().loss, start);
    EXPECT_TRUE(is_singular || optimizer.covariance().device() == test_device());
  }
}

}  // namespace
}  // namespace torchqn::test
