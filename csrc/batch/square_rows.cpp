#include "batch/square_rows.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/ones.h>
#include <ATen/ops/zeros.h>

#include <memory>

#include "ops/ops.h"

namespace torchqn::detail::batch {

SquareRows::SquareRows(const BatchSquares& squares, at::TensorOptions options) : options_(options) {
  std::vector<SquareBlock> blocks;
  std::vector<Rows<const void>> columns;
  for (const BatchSquares::Block& block : squares.blocks) {
    blocks.push_back({.length = block.values.size(1),
                      .values = rows_of(block.values),
                      .weights = rows_of(block.weighting.weights.defined()
                                             ? block.weighting.weights
                                             : at::ones({1, 1}, options).expand_as(block.values),
                                         /*may_repeat=*/true),
                      .is_convex_function = block.is_convex_function,
                      .is_observed = block.is_observed});
    for (const Tensor& column : block.columns) {
      columns.push_back(rows_of(
          column.defined() ? column
                           : at::zeros({block.values.size(1)}, options).expand_as(block.values)));
    }
  }
  round_ = {.block_count = std::ssize(blocks),
            .blocks = on_device(blocks),
            .columns = on_device(columns),
            .has_gradients = squares.gradients.defined(),
            .epsilon = squares.epsilon};
  if (squares.matrices.defined()) {
    round_.matrices =
        kept_.emplace_back(squares.matrices.to(options.device()).to(at::kDouble).contiguous())
            .const_data_ptr<double>();
  }
}

Rows<const void> SquareRows::rows_of(const Tensor& tensor, bool may_repeat) {
  // A conversion would spread a weight that is one number over all the points.
  const bool is_repeated = may_repeat && tensor.stride(1) == 0;
  Tensor own = (is_repeated ? tensor.narrow(1, 0, 1) : tensor).to(options_).resolve_neg();
  if (own._is_zerotensor() || (own.stride(1) != 1 && own.size(1) > 1 && !may_repeat)) {
    own = at::empty(own.sizes(), options_).copy_(own);
  }
  kept_.push_back(own);
  return {.values = own.const_data_ptr(),
          .stride = own.stride(0),
          .step = is_repeated ? 0 : own.stride(1)};
}

template <class Item>
const Item* SquareRows::on_device(const std::vector<Item>& items) {
  const Tensor bytes = at::empty({static_cast<int64_t>(items.size() * sizeof(Item))}, at::kByte);
  std::uninitialized_copy(items.begin(), items.end(), static_cast<Item*>(bytes.mutable_data_ptr()));
  return static_cast<const Item*>(
      kept_.emplace_back(ops::to_device(bytes, options_.device())).const_data_ptr());
}

}  // namespace torchqn::detail::batch
