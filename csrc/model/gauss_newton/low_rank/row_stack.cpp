#include "model/gauss_newton/low_rank/row_stack.h"

#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>

namespace torchqn::detail {
namespace {

/// Enough for a matrix product to run at full speed.
constexpr int64_t kRowsInChunk = 256;

}  // namespace

void RowStack::append(const Tensor& rows) {
  TORCH_INTERNAL_ASSERT(rows_ + rows.size(0) <= most_rows_);
  for (int64_t done = 0; done < rows.size(0);) {
    if (rows_ / kRowsInChunk == std::ssize(chunks_)) {
      chunks_.push_back(at::empty({std::min(kRowsInChunk, most_rows_ - rows_), length_}, options_));
    }
    const int64_t first = rows_ % kRowsInChunk;
    const Tensor target =
        chunks_[rows_ / kRowsInChunk].slice(0, first, first + rows.size(0) - done);
    target.copy_(rows.narrow(0, done, target.size(0)));
    done += target.size(0);
    rows_ += target.size(0);
  }
}

std::vector<Tensor> RowStack::filled() const {
  std::vector<Tensor> parts;
  for (int64_t first = 0; first < rows_; first += kRowsInChunk) {
    parts.push_back(chunks_[first / kRowsInChunk].slice(0, 0, rows_ - first));
  }
  // A matrix without rows still gives its products their shapes.
  return parts.empty() ? std::vector{at::empty({0, length_}, options_)} : parts;
}

Tensor RowStack::products_with(const Tensor& x) const {
  std::vector<Tensor> parts = filled();
  for (Tensor& part : parts) {
    part = x.dim() == 1 ? part.mv(x) : x.mm(part.t());
  }
  return at::cat(parts, -1);
}

Tensor RowStack::add_combination(Tensor sum, const Tensor& weights, double factor) const {
  int64_t first = 0;
  for (const Tensor& part : filled()) {
    const Tensor own = weights.narrow(-1, first, part.size(0));
    if (sum.dim() == 1) {
      sum.addmv_(part.t(), own, 1, factor);
    } else {
      sum.addmm_(own, part, 1, factor);
    }
    first += part.size(0);
  }
  return sum;
}

Tensor RowStack::columns_at(const Tensor& indices) const {
  std::vector<Tensor> parts = filled();
  for (Tensor& part : parts) {
    part = part.gather(1, indices.expand({part.size(0), -1}));
  }
  return at::cat(parts).t();
}

}  // namespace torchqn::detail
