#include "distributed/readback.h"

#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>

#include <algorithm>
#include <cmath>

#include "ops/ops.h"

namespace torchqn::detail {
namespace {

double merged(const double* first, int64_t ranks, int64_t stride, Merge merge) {
  double total = *first;
  for (int64_t rank = 1; rank < ranks; ++rank) {
    const double value = first[rank * stride];
    if (merge != Merge::Max) {
      total += value;
    } else if (value > total || std::isnan(value)) {
      total = value;
    }
  }
  return merge == Merge::Mean ? total / static_cast<double>(ranks) : total;
}

}  // namespace

Readback& Readback::add(const at::Tensor& values, double* into, Merge merge, int64_t maxima) {
  if (values.is_cpu() && !collectives_.is_distributed()) {
    const bool is_plain = values.scalar_type() == at::kDouble && values.is_contiguous() &&
                          !values.key_set().has(c10::DispatchKey::Python) && !values.is_neg();
    if (is_plain) {
      std::copy_n(values.const_data_ptr<double>(), values.numel(), into);
      return *this;
    }
    if (values.numel() == 1) {
      *into = values.item<double>();
      return *this;
    }
  }
  const bool is_copy = merge == Merge::Sum && !counts_;
  requests_.push_back({.values = is_copy ? values.new_zeros(values.sizes()) : values,
                       .into = into,
                       .merge = merge,
                       .maxima = maxima});
  return *this;
}

Readback& Readback::add_flags(std::span<double> flags) {
  if (collectives_.is_distributed()) {
    const at::Tensor values = at::empty({std::ssize(flags)}, at::kDouble);
    std::ranges::copy(flags, values.mutable_data_ptr<double>());
    add(values, flags.data(), Merge::Max);
  }
  return *this;
}

// Each rank fills its own row and leaves the others zero, so the all-reduce is exact. Summing the
// rows on the host then gives bits that depend neither on the library's algorithm nor on where in
// the buffer a number lies, and lets maxima travel in the same message.
at::Tensor Readback::values_of_all_ranks() const {
  std::vector<at::Tensor> parts;
  parts.reserve(requests_.size());
  for (const Request& request : requests_) {
    const at::Tensor wide = request.values.detach().reshape({-1}).to(ops::wide_dtype(device_));
    parts.push_back(ops::to_device(wide, device_));
  }
  at::Tensor rows = at::cat(parts).unsqueeze(0);
  if (collectives_.is_distributed()) {
    const at::Tensor own = rows[0];
    rows = own.new_zeros({collectives_.size(), own.numel()});
    rows[collectives_.rank()].copy_(own);
    collectives_.all_reduce(rows);
  }
  return rows.cpu().to(at::kDouble).contiguous();
}

void Readback::fetch() {
  if (requests_.empty()) {
    return;
  }
  const at::Tensor rows = values_of_all_ranks();
  const auto* column = rows.const_data_ptr<double>();
  for (const Request& request : requests_) {
    const int64_t count = request.values.numel();
    for (int64_t i = 0; i < count; ++i, ++column) {
      const Merge merge = i < count - request.maxima ? request.merge : Merge::Max;
      request.into[i] = merged(column, rows.size(0), rows.size(1), merge);
    }
  }
  requests_.clear();
}

}  // namespace torchqn::detail
