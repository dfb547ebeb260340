#include <torchqn/options.h>

#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#include "distributed/collectives.h"

namespace torchqn::detail {
namespace {

/// `Group` is c10d::ProcessGroup, which Python has, or c10d::Backend, which C++ programs usually
/// have. They have these functions in common, but no base class with them.
template <class Group>
class C10dCollectives final : public Collectives {
 public:
  explicit C10dCollectives(c10::intrusive_ptr<Group> group) : group_(std::move(group)) {
    TORCH_CHECK_VALUE(group_.defined(), "process_group is null");
  }

  [[nodiscard]] int64_t rank() const override { return group_->getRank(); }
  [[nodiscard]] int64_t size() const override { return group_->getSize(); }
  [[nodiscard]] const void* identity() const override { return group_.get(); }

  void all_reduce(at::Tensor& values) const override {
    std::vector<at::Tensor> tensors = {values};
    group_->allreduce(tensors)->wait();
  }

  void broadcast(at::Tensor& values) const override {
    std::vector<at::Tensor> tensors = {values};
    group_->broadcast(tensors)->wait();
  }

  void all_gather(at::Tensor& whole, at::Tensor& slice) const override {
    if constexpr (kHasNewNames) {
      group_->all_gather_single(whole, slice)->wait();
    } else {
      group_->_allgather_base(whole, slice)->wait();
    }
  }

  void reduce_scatter(at::Tensor& slice, at::Tensor& whole) const override {
    if constexpr (kHasNewNames) {
      group_->reduce_scatter_single(slice, whole)->wait();
    } else {
      group_->_reduce_scatter_base(slice, whole)->wait();
    }
  }

 private:
  /// The Backend of torch 2.13 has only the old ones.
  static constexpr bool kHasNewNames = requires { &Group::all_gather_single; };

  c10::intrusive_ptr<Group> group_;
};

}  // namespace

std::shared_ptr<const Collectives> collectives_of(
    const c10::intrusive_ptr<c10d::ProcessGroup>& group) {
  return std::make_shared<C10dCollectives<c10d::ProcessGroup>>(group);
}

std::shared_ptr<const Collectives> collectives_of(
    const c10::intrusive_ptr<c10d::Backend>& backend) {
  return std::make_shared<C10dCollectives<c10d::Backend>>(backend);
}

}  // namespace torchqn::detail
