#pragma once

#include <torch/torch.h>

#include <torch/csrc/distributed/c10d/Backend.hpp>
#include <torch/csrc/distributed/c10d/Store.hpp>

namespace examples {

/// The four collectives that torchqn uses, through a c10d store. It is slow, and is here because
/// pip's torch lacks the headers that ProcessGroupGloo needs. With a LibTorch that has them, pass a
/// ProcessGroupGloo or a ProcessGroupNCCL in its place.
class StoreBackend final : public c10d::Backend {
 public:
  using Work = c10::intrusive_ptr<c10d::Work>;

  StoreBackend(c10::intrusive_ptr<c10d::Store> store, int rank, int size)
      : Backend(rank, size), store_(std::move(store)) {}

  Work allreduce(std::vector<at::Tensor>& tensors, const c10d::AllreduceOptions& /*sum*/) override {
    return finish(tensors[0], exchange(tensors[0]).sum(0));
  }
  Work broadcast(std::vector<at::Tensor>& tensors, const c10d::BroadcastOptions& options) override {
    return finish(tensors[0], exchange(tensors[0])[options.rootRank]);
  }
  Work _allgather_base(at::Tensor& whole, at::Tensor& slice,
                       const c10d::AllgatherOptions& /*options*/) override {
    return finish(whole, exchange(slice).flatten());
  }
  Work _reduce_scatter_base(at::Tensor& slice, at::Tensor& whole,
                            const c10d::ReduceScatterOptions& /*sum*/) override {
    return finish(slice, exchange(whole).sum(0).chunk(getSize())[getRank()]);
  }

 private:
  struct Finished final : c10d::Work {
    Finished() { finish(); }
  };

  static Work finish(const at::Tensor& target, const at::Tensor& result) {
    target.copy_(result);
    return c10::make_intrusive<Finished>();
  }

  /// Every rank's tensor, stacked.
  at::Tensor exchange(const at::Tensor& tensor) {
    const at::Tensor own = tensor.cpu().contiguous();
    const auto* bytes = static_cast<const uint8_t*>(own.const_data_ptr());
    store_->set(c10::str(++round_, '/', getRank()),
                std::vector<uint8_t>(bytes, bytes + own.nbytes()));
    std::vector<at::Tensor> all;
    for (int rank = 0; rank < getSize(); ++rank) {
      std::vector<uint8_t> received = store_->get(c10::str(round_, '/', rank));
      all.push_back(torch::from_blob(received.data(), own.sizes(), own.scalar_type()).clone());
    }
    return torch::stack(all);
  }

  c10::intrusive_ptr<c10d::Store> store_;
  int64_t round_ = 0;
};

}  // namespace examples
