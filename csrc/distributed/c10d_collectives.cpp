#include <ATen/ops/empty.h>
#include <torchqn/options.h>

#include <algorithm>
#include <chrono>
#include <thread>
#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#include "distributed/collectives.h"

namespace torchqn::detail {
namespace {

/// `Group` is c10d::ProcessGroup, which Python has, or c10d::Backend, which C++ programs usually
/// have. They have these functions in common, but no base class with them.
template <class Group>
class C10dCollectives final : public Collectives {
 public:
  C10dCollectives(const c10::intrusive_ptr<Group>& group, bool is_owner)
      : group_(group), owned_(is_owner ? group : nullptr) {
    TORCH_CHECK_VALUE(group.defined(), "process_group is null");
    rank_ = group->getRank();
    size_ = group->getSize();
    stage_ = find_stage();
  }

  [[nodiscard]] int64_t rank() const override { return rank_; }
  [[nodiscard]] int64_t size() const override { return size_; }
  [[nodiscard]] const void* identity() const override { return group_._unsafe_get_target(); }

  void all_reduce(at::Tensor& values) const override {
    std::vector<at::Tensor> tensors = {staged(values)};
    group()->allreduce(tensors)->wait();
    take_back(values, tensors[0]);
  }

  void broadcast(at::Tensor& values) const override {
    std::vector<at::Tensor> tensors = {staged(values)};
    group()->broadcast(tensors)->wait();
    take_back(values, tensors[0]);
  }

  void all_gather(at::Tensor& whole, at::Tensor& slice) const override {
    at::Tensor output = staged(whole);
    at::Tensor input = staged(slice);
    if constexpr (kHasNewNames) {
      group()->all_gather_single(output, input)->wait();
    } else {
      group()->_allgather_base(output, input)->wait();
    }
    take_back(whole, output);
  }

  void reduce_scatter(at::Tensor& slice, at::Tensor& whole) const override {
    at::Tensor output = staged(slice);
    at::Tensor input = staged(whole);
    if constexpr (kHasNewNames) {
      group()->reduce_scatter_single(output, input)->wait();
    } else {
      group()->_reduce_scatter_base(output, input)->wait();
    }
    take_back(slice, output);
  }

  [[nodiscard]] std::optional<uint64_t> count() const override {
    try {
      return is_counting_ ? std::optional(group()->getSequenceNumberForGroup()) : std::nullopt;
    } catch (const c10::Error&) {
      is_counting_ = false;
      return std::nullopt;
    }
  }

  void abandon(uint64_t since) const override try {
    // Without a store this rank cannot learn whether the others failed too. They raise when this
    // process ends.
    if constexpr (kIsGroup) {
      if (group()->getStore() && !do_all_fail(*group()->getStore(), since)) {
        close_connections();
      }
    }
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
    // The caller has the exception that matters.
  }

 private:
  static constexpr bool kIsGroup = std::is_same_v<Group, c10d::ProcessGroup>;
  /// Before torch 2.14, a Backend has only the old names, and before 2.13 so has a ProcessGroup.
  static constexpr bool kHasNewNames = requires { &Group::all_gather_single; };

  [[nodiscard]] c10::intrusive_ptr<Group> group() const {
    auto group = group_.lock();
    TORCH_CHECK(group,
                "the optimizer's process group has been destroyed. Step and save before "
                "destroy_process_group()");
    return group;
  }

  /// The device that CPU tensors must go through, as with FSDP2's offload over NCCL alone.
  [[nodiscard]] std::optional<at::Device> find_stage() const try {
    if constexpr (kIsGroup) {
      const std::vector<at::Device> devices = group()->getDeviceTypes();
      if (devices.empty() || std::ranges::any_of(devices, &at::Device::is_cpu)) {
        return std::nullopt;
      }
      return group()->getBoundDeviceId().value_or(devices.front());
    } else if (group()->getBackendName() == "nccl") {
      return group()->getBoundDeviceId().value_or(at::kCUDA);
    }
    return std::nullopt;
  } catch (const c10::Error&) {
    // A back end of the user's need not have a name.
    return std::nullopt;
  }

  [[nodiscard]] at::Tensor staged(const at::Tensor& tensor) const {
    return stage_ && tensor.is_cpu() ? tensor.to(*stage_) : tensor;
  }

  static void take_back(const at::Tensor& tensor, const at::Tensor& copy) {
    if (!tensor.is_same(copy)) {
      tensor.copy_(copy);
    }
  }

  bool do_all_fail(c10d::Store& store, uint64_t since) const {
    // Ranks that all fail do so at about the same time, since their last collective synchronised
    // them.
    constexpr auto kPatience = std::chrono::seconds(5);
    const std::string key = c10::str("torchqn/failed/", since);
    const auto deadline = std::chrono::steady_clock::now() + kPatience;
    for (int64_t failed = store.add(key, 1); failed < size(); failed = store.add(key, 0)) {
      if (std::chrono::steady_clock::now() > deadline) {
        return false;
      }
      std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
    return true;
  }

  void close_connections() const {
    group()->abort();
    if (!stage_) {
      // Gloo ignores abort(), but closes all its connections when a receive times out.
      constexpr int kUnusedTag = 0x7071;
      std::vector<at::Tensor> nothing = {at::empty({1})};
      group()
          ->recv(nothing, static_cast<int>((rank() + 1) % size()), kUnusedTag)
          ->wait(std::chrono::milliseconds(1));
    }
  }

  std::optional<at::Device> stage_;
  mutable bool is_counting_ = true;
  c10::weak_intrusive_ptr<Group> group_;
  c10::intrusive_ptr<Group> owned_;
  int64_t rank_ = 0;
  int64_t size_ = 0;
};

}  // namespace

std::shared_ptr<const Collectives> collectives_of(
    const c10::intrusive_ptr<c10d::ProcessGroup>& group) {
  return std::make_shared<C10dCollectives<c10d::ProcessGroup>>(group, /*is_owner=*/true);
}

std::shared_ptr<const Collectives> borrowed_collectives_of(
    const c10::intrusive_ptr<c10d::ProcessGroup>& group) {
  return std::make_shared<C10dCollectives<c10d::ProcessGroup>>(group, /*is_owner=*/false);
}

std::shared_ptr<const Collectives> collectives_of(
    const c10::intrusive_ptr<c10d::Backend>& backend) {
  return std::make_shared<C10dCollectives<c10d::Backend>>(backend, /*is_owner=*/true);
}

}  // namespace torchqn::detail
