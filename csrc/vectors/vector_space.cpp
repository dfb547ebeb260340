#include "vectors/vector_space.h"

#include <ATen/ops/empty.h>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include <algorithm>
#include <memory>

#include "ops/host_numbers.h"
#include "ops/ops.h"

namespace torchqn::detail {
namespace {

/// A pass over the history touches each page once, so with small pages it is held up by misses in
/// the address cache. This is only advice: nothing changes if the system declines.
void ask_for_huge_pages([[maybe_unused]] const Tensor& vector) {
#ifdef __linux__
  constexpr size_t kHugePage = size_t{2} << 20U;
  void* begin = vector.mutable_data_ptr();
  size_t bytes = vector.nbytes();
  if (std::align(kHugePage, kHugePage, begin, bytes) != nullptr) {
    madvise(begin, bytes - (bytes % kHugePage), MADV_HUGEPAGE);
  }
#endif
}

}  // namespace

std::vector<double> Products::column(int64_t vector, int64_t rows) const {
  std::vector<double> values(rows);
  for (int64_t row = 0; row < rows; ++row) {
    values[row] = at(row, vector);
  }
  return values;
}

void Products::request(Readback& readback, const Tensor& result, Merge merge) {
  values_.resize(result.numel());
  vectors_ = result.size(1);
  readback.add(result, values_.data(), merge);
}

at::TensorOptions VectorSpace::wide_options() const {
  return options_.dtype(ops::wide_dtype(device()));
}

Tensor VectorSpace::new_vector(std::optional<at::ScalarType> dtype) const {
  Tensor vector = at::empty({shape_.local_size}, options_.dtype(dtype.value_or(this->dtype())));
  if (vector.is_cpu()) {
    ask_for_huge_pages(vector);
  }
  return vector;
}

Tensor VectorSpace::new_rows(int64_t count, int64_t length, at::ScalarType dtype) const {
  Tensor rows = at::empty({count, length}, options_.dtype(dtype));
  if (rows.is_cpu()) {
    ask_for_huge_pages(rows);
  }
  return rows;
}

at::ScalarType VectorSpace::history_dtype(std::optional<at::ScalarType> asked) const {
  const at::ScalarType chosen = asked.value_or(dtype());
  TORCH_CHECK_VALUE(c10::elementSize(chosen) <= c10::elementSize(dtype()),
                    "history_dtype must be no wider than the parameters, got ", chosen);
  return chosen;
}

Tensor& VectorSpace::allocated(Tensor& vector) const {
  if (!vector.defined()) {
    vector = new_vector();
  }
  return vector;
}

Summary VectorSpace::summary(const Tensor& result) const {
  Summary summary;
  Readback reader = readback();
  summary.request(reader, result);
  reader.fetch();
  return summary;
}

Products VectorSpace::products(const Tensor& result) const {
  Products products;
  Readback reader = readback();
  products.request(reader, result);
  reader.fetch();
  return products;
}

Products VectorSpace::dots(TensorList rows, TensorList vectors) const {
  return rows.empty() ? Products() : products(ops::dots(rows, vectors));
}

double VectorSpace::largest(const Tensor& vector) const {
  double result = 0;
  readback()
      .add(vector.numel() == 0 ? vector.new_zeros({}) : vector.abs().max(), &result, Merge::Max)
      .fetch();
  return result;
}

double VectorSpace::sum_of_magnitudes(const Tensor& vector, Tensor& scratch) const {
  return dots(allocated(scratch).copy_(vector).sign_(), vector).at(0, 0);
}

Tensor VectorSpace::combine(Tensor& out, const Tensor& vector, TensorList rows,
                            c10::ArrayRef<double> coefficients) const {
  const bool in_place = out.is_same(vector);
  return ops::combine(allocated(out), in_place ? ops::OptionalTensor() : vector, rows,
                      host_tensor(coefficients));
}

Tensor VectorSpace::whole(const Tensor& vector) const {
  Tensor wide = vector.to(ops::wide_dtype(device()));
  if (!collectives_->is_distributed()) {
    return wide;
  }
  const Slicing slicing(*collectives_, shape_.whole_size);
  Tensor buffer = slicing.new_buffer(wide);
  return slicing.all_gather(buffer, wide);
}

std::vector<Tensor> VectorSpace::of_each_rank(const Tensor& matrix) const {
  if (!collectives_->is_distributed()) {
    return {wide_on_host(matrix)};
  }
  std::vector<double> rows(collectives_->size());
  rows[collectives_->rank()] = static_cast<double>(matrix.size(0));
  readback().add_flags(rows).fetch();
  const int64_t most = std::max<int64_t>(1, static_cast<int64_t>(std::ranges::max(rows)));
  Tensor own = matrix.new_zeros({most, matrix.size(1)});
  Tensor all = matrix.new_empty({collectives_->size() * most, matrix.size(1)});
  own.narrow(0, 0, matrix.size(0)).copy_(matrix);
  collectives_->all_gather(all, own);
  std::vector<Tensor> matrices = wide_on_host(all).split(most);
  for (size_t rank = 0; rank < matrices.size(); ++rank) {
    matrices[rank] = matrices[rank].narrow(0, 0, static_cast<int64_t>(rows[rank]));
  }
  return matrices;
}

void VectorSpace::take_own(Tensor& out, const Tensor& whole) const {
  allocated(out).copy_(collectives_->is_distributed()
                           ? Slicing(*collectives_, shape_.whole_size).own(whole)
                           : whole);
}

Tensor wide_on_host(const Tensor& tensor) {
  const bool is_ready =
      tensor.is_cpu() && tensor.scalar_type() == at::kDouble && tensor.is_contiguous();
  return is_ready ? tensor : tensor.cpu().to(at::kDouble).contiguous();
}

Tensor host_tensor(c10::ArrayRef<double> values) {
  Tensor tensor = ops::new_host_numbers(std::ssize(values));
  std::ranges::copy(values, tensor.mutable_data_ptr<double>());
  return tensor;
}

std::vector<double> host_values(const Tensor& tensor) {
  const Tensor host = wide_on_host(tensor);
  const auto* first = host.const_data_ptr<double>();
  return {first, first + host.numel()};
}

}  // namespace torchqn::detail
