#include "vectors/flat_parameters.h"

#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>

#include "ops/box_ops.h"

namespace torchqn::detail {
namespace {

ops::OptionalTensor if_defined(const Tensor& tensor) {
  return tensor.defined() ? ops::OptionalTensor(tensor) : std::nullopt;
}

}  // namespace

Tensor FlatParameters::own_part(const Tensor& vector) const {
  return has_replicated() ? vector.narrow(0, 0, vector.numel() - layout_.slicing().length())
                          : vector;
}

Tensor FlatParameters::slice_part(const Tensor& vector) const {
  const int64_t length = layout_.slicing().length();
  return vector.narrow(0, vector.numel() - length, length);
}

FlatParameters::Parts FlatParameters::sort(TensorList tensors) const {
  Parts parts;
  parts.own.reserve(tensors.size());
  Tensor zero;
  for (size_t i = 0; i < tensors.size(); ++i) {
    const Parameter& parameter = layout_.parameters()[i];
    std::vector<Tensor>& part = parameter.is_replicated ? parts.replicated : parts.own;
    if (!tensors[i].defined()) {
      zero = zero.defined() ? zero : at::zeros({}, space_.options());
      part.push_back(zero.expand(parameter.shape));
    } else {
      part.push_back(
          real_view(tensors[i].layout() == at::kStrided ? tensors[i] : tensors[i].to_dense()));
    }
  }
  return parts;
}

Tensor FlatParameters::gather_replicated(Tensor& buffer, TensorList tensors) const {
  if (!buffer.defined()) {
    buffer = layout_.slicing().new_buffer(at::zeros({}, space_.options()));
  }
  Tensor whole = layout_.slicing().whole(buffer);
  ops::gather(whole, tensors, 1, std::nullopt);
  return whole;
}

Tensor FlatParameters::gather(Tensor& out, const Parts& parts, double scale, bool average,
                              const Tensor& against) {
  space_.allocated(out);
  if (!has_replicated()) {
    return ops::gather(out, parts.own, scale, if_defined(against));
  }
  const Slicing& slicing = layout_.slicing();
  const Tensor whole = gather_replicated(buffer_, parts.replicated);
  std::vector<Tensor> pieces = parts.own;
  pieces.push_back(average ? slicing.reduce_scatter(buffer_).div_(space_.collectives().size())
                           : slicing.own(whole));
  return ops::gather(out, pieces, scale, if_defined(against));
}

// Ranks that start from different values would each contribute a slice of their own, and train a
// mixture. The sum of the bit patterns is exact, and so the same on any hardware.
void FlatParameters::make_ranks_agree() {
  const Tensor whole = gather_replicated(accepted_, values_.replicated);
  // It wraps around in 32 bits. A wider sum would begin with a wider copy.
  const Tensor checksum = whole.view(at::kInt).sum(at::kInt).to(at::kLong);
  double highest = 0;
  double negated_lowest = 0;
  space_.readback()
      .add(checksum, &highest, Merge::Max)
      .add(-checksum, &negated_lowest, Merge::Max)
      .fetch();
  if (highest != -negated_lowest) {
    TORCH_WARN("torchqn: the ranks' parameters differ, so all now take those of rank 0");
    space_.collectives().broadcast(accepted_);
    ops::scatter(values_.replicated, whole);
  }
}

void FlatParameters::keep_master_copy(const Tensor& x, const Tensor& values) const {
  layout_.for_runs([&](const Span& span) { return layout_.dtype_of(span); },
                   [&](int64_t offset, int64_t length, at::ScalarType dtype) {
                     const Tensor master = x.narrow(0, offset, length);
                     const Tensor value = values.narrow(0, offset, length);
                     master.copy_(at::where(master.to(dtype).eq(value), master, value));
                   });
}

Tensor FlatParameters::read(Tensor& x) {
  std::vector<Tensor> tensors;
  tensors.reserve(layout_.parameters().size());
  for (const Parameter& parameter : layout_.parameters()) {
    tensors.push_back(parameter.tensor);
  }
  values_ = sort(tensors);
  if (has_replicated()) {
    make_ranks_agree();
  }
  if (!layout_.has_master_copy() || !x.defined()) {
    return gather(x, values_, 1, /*average=*/false, {});
  }
  Tensor values;
  gather(values, values_, 1, /*average=*/false, {});
  keep_master_copy(x, values);
  // A summary of the master copy, not of its rounding, is what an unbroken run would have.
  return space_.combine(x, x, {}, {1.0});
}

Tensor FlatParameters::advance(Tensor& out, const Tensor& x, const Tensor& direction, double step,
                               const Tensor& lower, const Tensor& upper) {
  const TensorList tensors = has_replicated() ? TensorList() : values_.own;
  space_.allocated(out);
  Tensor result = lower.defined()
                      ? ops::advance_within(out, tensors, x, direction, step, lower, upper)
                      : ops::advance(out, tensors, x, direction, step);
  if (has_replicated()) {
    write(out);
  }
  return result;
}

void FlatParameters::write(const Tensor& x) {
  ops::scatter(values_.own, own_part(x));
  if (has_replicated()) {
    ops::scatter(values_.replicated, layout_.slicing().all_gather(buffer_, slice_part(x)));
  }
}

void FlatParameters::accept() {
  if (has_replicated()) {
    gather_replicated(accepted_, values_.replicated);
  }
}

void FlatParameters::restore(const Tensor& x) {
  ops::scatter(values_.own, own_part(x));
  if (has_replicated()) {
    ops::scatter(values_.replicated, layout_.slicing().whole(accepted_));
  }
}

Tensor FlatParameters::gather_gradient(Tensor& out, TensorList gradients, double scale,
                                       bool average, const Tensor& against) {
  return gather(out, sort(gradients), scale, average, against);
}

std::vector<Tensor> FlatParameters::split(const Tensor& vector) const {
  Tensor whole;
  if (has_replicated()) {
    Tensor buffer = layout_.slicing().new_buffer(vector);
    whole = layout_.slicing().all_gather(buffer, slice_part(vector));
  }
  std::vector<Tensor> tensors;
  int64_t own_end = 0;
  int64_t replicated_end = 0;
  for (const Parameter& parameter : layout_.parameters()) {
    int64_t& end = parameter.is_replicated ? replicated_end : own_end;
    const Tensor& source = parameter.is_replicated ? whole : vector;
    tensors.push_back(parameter.size == 0
                          ? vector.new_empty(parameter.shape)
                          : source.narrow(0, end, parameter.size).view(parameter.shape));
    end += parameter.size;
  }
  return tensors;
}

void FlatParameters::join(Tensor& out, TensorList tensors) {
  std::vector<Tensor> on_device;
  on_device.reserve(tensors.size());
  for (const Tensor& tensor : tensors) {
    on_device.push_back(tensor.to(space_.device()));
  }
  gather(out, sort(on_device), 1, /*average=*/false, {});
}

}  // namespace torchqn::detail
