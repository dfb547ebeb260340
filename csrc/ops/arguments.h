#pragma once

#include <c10/util/SmallVector.h>

#include <algorithm>
#include <cstdint>
#include <ostream>

#include "ops/ops.h"

namespace torchqn::ops {

/// An argument, or an item of one, as an error message calls it.
struct Name {
  // NOLINTNEXTLINE(*-explicit-constructor)
  Name(const char* argument, int64_t index = -1) : argument(argument), index(index) {}

  const char* argument;
  int64_t index;
};

inline std::ostream& operator<<(std::ostream& stream, Name name) {
  stream << name.argument;
  return name.index < 0 ? stream : stream << '[' << name.index << ']';
}

enum class Access : std::uint8_t { Read, Write };

/// The addresses from a tensor's first element to its last.
struct Extent {
  Extent(uintptr_t begin, size_t bytes, Name name) : begin(begin), end(begin + bytes), name(name) {}

  uintptr_t begin;
  uintptr_t end;
  Name name;
};

/// Checks the arguments of one call against its first vector, which sets the length, dtype and
/// device, and collects their extents to find those that overlap.
class Arguments {
 public:
  Arguments(const char* op, Name name, const Tensor& first, Access access) : op_(op) {
    TORCH_CHECK_VALUE(first.defined(), op_, ": ", name, " is undefined");
    device_ = first.device();
    dtype_ = first.scalar_type();
    size_ = first.numel();
    TORCH_CHECK_TYPE(dtype_ == at::kFloat || dtype_ == at::kDouble, op_, ": ", name,
                     " must be float32 or float64, got ", dtype_);
    vector(name, first, access);
  }

  /// For an operator that has only rows.
  Arguments(const char* op, TensorList only_rows)
      : op_(op), device_(only_rows[0].device()), dtype_(at::kDouble), size_(only_rows[0].numel()) {
    rows(only_rows);
  }

  Arguments& indices(Name name, const Tensor& tensor) {
    record(name, tensor, read_);
    TORCH_CHECK_VALUE(tensor.dim() == 1, op_, ": ", name, " must be 1-D, got ", tensor.sizes());
    check_dense(name, tensor, at::kLong);
    return *this;
  }

  Arguments& vector(Name name, const Tensor& tensor, Access access = Access::Read) {
    return vector(name, tensor, access, dtype_);
  }

  Arguments& vector(Name name, const Tensor& tensor, Access access, at::ScalarType dtype) {
    Extents& extents = access == Access::Write ? written_ : read_;
    if (is_plain_vector(tensor, dtype, name, extents)) {
      return *this;
    }
    record(name, tensor, extents);
    TORCH_CHECK_VALUE(tensor.dim() == 1 && tensor.numel() == size_, op_, ": ", name,
                      " must have shape [", size_, "], got ", tensor.sizes());
    check_dense(name, tensor, dtype);
    return *this;
  }

  Arguments& optional_vector(Name name, const OptionalTensor& tensor) {
    return tensor ? vector(name, *tensor) : *this;
  }

  Arguments& vectors(const char* name, TensorList tensors, at::ScalarType dtype) {
    for (int64_t i = 0; i < std::ssize(tensors); ++i) {
      vector({name, i}, tensors[i], Access::Read, dtype);
    }
    return *this;
  }

  /// Rows share one dtype, which may be narrower than the vectors'.
  Arguments& rows(TensorList rows) {
    return rows.empty() ? *this : vectors("rows", rows, row_dtype({"rows", 0}, rows[0]));
  }

  [[nodiscard]] at::ScalarType row_dtype(Name name, const Tensor& row) const {
    const at::ScalarType dtype = row.scalar_type();
    TORCH_CHECK_TYPE(dtype == dtype_ || dtype == at::kFloat || dtype == at::kBFloat16, op_, ": ",
                     name, " must be ", dtype_, ", or a narrower float32 or bfloat16, got ", dtype);
    return dtype;
  }

  Arguments& matrix(const Tensor& matrix, Access access) {
    record("matrix", matrix, access == Access::Write ? written_ : read_);
    TORCH_CHECK_VALUE(matrix.dim() == 2 && matrix.size(0) == size_ && matrix.size(1) == size_, op_,
                      ": matrix must have shape [", size_, ", ", size_, "], got ", matrix.sizes());
    check_dense("matrix", matrix, dtype_);
    return *this;
  }

  /// Tensors of any shape, strides and floating dtype that together are one vector. If they are
  /// written, they come last.
  Arguments& pieces(TensorList tensors, Access access) {
    const size_t inputs = read_.size();
    int64_t total = 0;
    for (int64_t i = 0; i < std::ssize(tensors); ++i) {
      const Tensor& tensor = tensors[i];
      const Name name{"tensors", i};
      record(name, tensor, read_);
      TORCH_CHECK_TYPE(tensor.is_floating_point(), op_, ": ", name,
                       " must be real floating point, got ", tensor.scalar_type());
      total += tensor.numel();
      if (access == Access::Write && tensor.numel() > 0) {
        for (size_t input = 0; input < inputs; ++input) {
          check_apart(read_.back(), read_[input]);
        }
        written_piece(name, tensor);
      }
    }
    TORCH_CHECK_VALUE(total == size_, op_, ": tensors have ", total,
                      " elements in all, but the vector has ", size_);
    return *this;
  }

  Arguments& numbers(Name name, const Tensor& tensor, int64_t count) {
    TORCH_CHECK_VALUE(tensor.defined() && tensor.dim() == 1 && tensor.numel() == count, op_, ": ",
                      name, " must have shape [", count, "], got ", tensor.sizes());
    TORCH_CHECK_TYPE(tensor.is_floating_point(), op_, ": ", name,
                     " must be real floating point, got ", tensor.scalar_type());
    record(name, tensor, read_, tensor.is_cpu() ? at::kCPU : device_);
    return *this;
  }

  void check_overlaps() {
    for (const Extent& target : written_) {
      for (const Extent& other : read_) {
        check_apart(target, other);
      }
      for (const Extent* other = written_.begin(); other != &target; ++other) {
        check_apart(target, *other);
      }
    }
    std::ranges::sort(written_pieces_, {}, &Extent::begin);
    for (size_t i = 1; i < written_pieces_.size(); ++i) {
      check_apart(written_pieces_[i - 1], written_pieces_[i]);
    }
  }

 private:
  using Extents = c10::SmallVector<Extent, 32>;

  /// Records the usual vector on the CPU with a few loads. A history has hundreds, and the checks
  /// that can name a fault took an eighth of a small iteration.
  bool is_plain_vector(const Tensor& tensor, at::ScalarType dtype, Name name,
                       Extents& extents) const {
    constexpr c10::DispatchKeySet kPlain({c10::DispatchKey::CPU, c10::DispatchKey::ADInplaceOrView,
                                          c10::DispatchKey::AutogradCPU,
                                          c10::DispatchKey::AutocastCPU});
    const c10::TensorImpl& impl = *tensor.unsafeGetTensorImpl();
    if (impl.key_set() != kPlain || !device_.is_cpu() || size_ == 0 || impl.dtype() != dtype ||
        impl.sizes() != at::IntArrayRef(size_) || impl.strides()[0] != 1 ||
        !impl.unsafe_storage()) {
      return false;
    }
    const c10::StorageImpl& storage = *impl.unsafe_storage().unsafeGetStorageImpl();
    const size_t offset = impl.storage_offset() * impl.dtype().itemsize();
    const size_t bytes = size_ * impl.dtype().itemsize();
    if (offset + bytes > storage.nbytes()) {
      return false;
    }
    extents.emplace_back(reinterpret_cast<uintptr_t>(storage.data()) + offset, bytes, name);
    return true;
  }

  void record(Name name, const Tensor& tensor, Extents& extents) const {
    record(name, tensor, extents, device_);
  }

  void record(Name name, const Tensor& tensor, Extents& extents, at::Device device) const {
    TORCH_CHECK_VALUE(tensor.defined(), op_, ": ", name, " is undefined");
    TORCH_CHECK_TYPE(tensor.layout() == at::kStrided && !tensor.is_nested(), op_, ": ", name,
                     " must be a dense tensor, got layout ", tensor.layout());
    TORCH_CHECK_VALUE(tensor.device() == device, op_, ": ", name, " must be on ", device, ", got ",
                      tensor.device());
    if (tensor.numel() > 0) {
      add_extent(name, tensor, extents);
    }
  }

  void add_extent(Name name, const Tensor& tensor, Extents& extents) const {
    if (!tensor.is_cpu() && !tensor.is_cuda()) {
      // Other devices need not have addresses, and only ATen touches their memory.
      extents.emplace_back(reinterpret_cast<uintptr_t>(tensor.unsafeGetTensorImpl()), 1, name);
      return;
    }
    int64_t span = tensor.numel();
    if (!tensor.is_contiguous()) {
      span = 1;
      for (int64_t dim = 0; dim < tensor.dim(); ++dim) {
        span += (tensor.size(dim) - 1) * tensor.stride(dim);
      }
    }
    const c10::Storage& storage = tensor.storage();
    const size_t offset = tensor.storage_offset() * tensor.itemsize();
    const size_t bytes = span * tensor.itemsize();
    TORCH_CHECK_VALUE(offset + bytes <= storage.nbytes(), op_, ": the storage of ", name,
                      " has only ", storage.nbytes(), " bytes, too few for shape ", tensor.sizes());
    extents.emplace_back(reinterpret_cast<uintptr_t>(storage.data()) + offset, bytes, name);
  }

  /// Views with gaps, such as two columns of a matrix, may interleave without sharing an element,
  /// so only those without gaps are compared with each other.
  void written_piece(Name name, const Tensor& tensor) {
    if (tensor.is_non_overlapping_and_dense()) {
      written_pieces_.push_back(read_.back());
      return;
    }
    for (int64_t dim = 0; dim < tensor.dim(); ++dim) {
      TORCH_CHECK_VALUE(tensor.size(dim) == 1 || tensor.stride(dim) != 0, op_, ": ", name,
                        " overlaps itself, with strides ", tensor.strides());
    }
  }

  void check_dense(Name name, const Tensor& tensor, at::ScalarType dtype) const {
    TORCH_CHECK_TYPE(tensor.scalar_type() == dtype, op_, ": ", name, " must be ", dtype, ", got ",
                     tensor.scalar_type());
    TORCH_CHECK_VALUE(tensor.is_contiguous(), op_, ": ", name, " must be contiguous, got strides ",
                      tensor.strides());
  }

  void check_apart(const Extent& a, const Extent& b) const {
    if (a.end > b.begin && b.end > a.begin) [[unlikely]] {
      refuse_overlap(a, b);
    }
  }

  [[noreturn, gnu::noinline]] void refuse_overlap(const Extent& a, const Extent& b) const {
    C10_THROW_ERROR(ValueError, c10::str(op_, ": ", a.name, " and ", b.name, " overlap in memory"));
  }

  const char* op_;
  at::Device device_ = at::kCPU;
  at::ScalarType dtype_;
  int64_t size_;
  Extents read_;
  Extents written_;
  Extents written_pieces_;
};

}  // namespace torchqn::ops
