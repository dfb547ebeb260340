#include "distributed/collectives.h"

#include <torchqn/options.h>

#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#include "support/optimizers.h"
#include "support/test_device.h"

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
    tensors[0].add_(tensors[0].dim() == 2 ? tensors[0].flip(0) : tensors[0]);
    ++calls;
    return finished();
  }

  c10::intrusive_ptr<c10d::Work> broadcast(Tensors& /*tensors*/,
                                           const c10d::BroadcastOptions& /*options*/) override {
    return finished();
  }

  c10::intrusive_ptr<c10d::Work> all_gather_single(
      Tensor& whole, Tensor& slice, const c10d::AllgatherOptions& /*options*/) override {
    whole.copy_(slice.cpu().repeat({2}));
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

}  // namespace
}  // namespace torchqn::test
