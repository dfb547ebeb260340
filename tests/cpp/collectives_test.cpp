#include "distributed/collectives.h"

#include <torchqn/options.h>

#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#include "support/optimizers.h"
#include "support/test_device.h"

namespace torchqn::test {
namespace {

/// Like NCCL, it takes only its device's tensors. It doubles them, as two equal ranks would.
class DeviceOnlyGroup final : public c10d::ProcessGroup {
 public:
  DeviceOnlyGroup() : ProcessGroup(0, 2) {
    setBackend(test_device().type(), BackendType::CUSTOM, std::nullopt);
  }

  c10::intrusive_ptr<c10d::Work> allreduce(std::vector<Tensor>& tensors,
                                           const c10d::AllreduceOptions& /*options*/) override {
    TORCH_CHECK(!tensors[0].is_cpu(), "No backend type associated with device type cpu");
    tensors[0].mul_(2);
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

}  // namespace
}  // namespace torchqn::test
