#include "residuals/jacobian/layers/passes.h"

#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/view_as_real.h>

namespace torchqn::detail {
namespace {

std::vector<Edge> outputs_of(const Block& block, const std::vector<size_t>& uses) {
  std::vector<Edge> edges(uses.size());
  std::ranges::transform(uses, edges.begin(),
                         [&](size_t index) { return block.graph.uses[index].output; });
  return edges;
}

}  // namespace

Passes::Passes(const Block& block, const Colouring& colouring, const std::vector<size_t>& uses,
               const MemoryLimit& memory)
    : block_(block),
      colouring_(colouring),
      batch_(memory.batch_for(block.graph.size)),
      backward_(outputs_of(block, uses), edge_of(block.residuals), block.poll) {}

Tensor Passes::entries(int64_t first, int64_t count) const {
  return colouring_.entries(first, count, block_.residuals.numel(), block_.residuals.device());
}

Tensor Passes::at_entries(const Tensor& vector, const Tensor& entries) {
  return at::constant_pad_nd(vector, {0, 1})
      .index_select(0, entries.flatten())
      .view(entries.sizes());
}

std::vector<Tensor> Passes::run(const Tensor& entries, const Tensor& factors) {
  const int64_t size = block_.residuals.numel();
  Tensor seeds =
      colouring_.colours() == 1 ? block_.scales.unsqueeze(0) : at_entries(block_.scales, entries);
  seeds = factors.defined() ? seeds.mul(factors) : seeds;
  if (colouring_.colours() > 1) {
    seeds = seeds.new_zeros({entries.size(0), size + 1})
                .scatter_(1, entries, seeds)
                .narrow(1, 0, size)
                .contiguous();
  }
  std::vector<int64_t> shape = block_.residuals.sizes().vec();
  shape.insert(shape.begin(), entries.size(0));
  return backward_(seeds.view(shape));
}

Tensor comparable(const Tensor& by_units) {
  const Tensor real =
      by_units.is_complex() ? at::view_as_real(by_units.resolve_conj()).flatten(2) : by_units;
  return real.scalar_type() == at::kDouble ? real : real.to(at::kFloat);
}

}  // namespace torchqn::detail
