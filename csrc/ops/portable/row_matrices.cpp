#include "ops/portable/row_matrices.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/stack.h>

#include <algorithm>
#include <cmath>

#include "ops/full_precision.h"

namespace torchqn::ops {
namespace {

/// The values that are summed in float32, before the sums go on in float64.
constexpr int64_t kBlock = 4096;
/// The most values that are copied to a wider dtype at once.
constexpr int64_t kMostWidened = int64_t{1} << 22U;

/// Calls `body(part, first column)` for the columns of `matrix` in `dtype`: all at once, or if
/// they must be widened, a few blocks at a time.
template <class Body>
void for_columns(const Tensor& matrix, at::ScalarType dtype, const Body& body) {
  const int64_t step = matrix.scalar_type() == dtype
                           ? matrix.size(1)
                           : kBlock * std::max<int64_t>(1, kMostWidened / kBlock / matrix.size(0));
  for (int64_t first = 0; first < matrix.size(1); first += step) {
    body(matrix.slice(1, first, first + step).to(dtype), first);
  }
}

Tensor product_by_blocks(const Tensor& matrix, const Tensor& vector) {
  const at::ScalarType wide = wide_dtype(vector.device());
  Tensor sum = vector.new_zeros({matrix.size(0)}, wide);
  for_columns(matrix, vector.scalar_type(), [&](const Tensor& part, int64_t first) {
    const Tensor values = vector.narrow(0, first, part.size(1));
    const int64_t blocked = part.size(1) / kBlock * kBlock;
    if (blocked > 0) {
      const Tensor blocks = part.slice(1, 0, blocked).unflatten(1, {-1, kBlock}).permute({1, 2, 0});
      sum += values.slice(0, 0, blocked)
                 .view({-1, 1, kBlock})
                 .bmm(blocks)
                 .sum(at::IntArrayRef{0, 1}, false, wide);
    }
    if (blocked < part.size(1)) {
      sum += part.slice(1, blocked).mv(values.slice(0, blocked));
    }
  });
  return sum;
}

/// A vector times a power of two that keeps its float32 products within their range.
class Normalised {
 public:
  Normalised(const Tensor& vector, const Tensor& largest) : values_(vector) {
    constexpr int64_t kMostExponent = 100;
    constexpr double kHarmlessExponent = 32;
    // Only on the host can the size be looked at without a wait.
    if (vector.scalar_type() == at::kFloat &&
        !(vector.is_cpu() && std::abs(std::log2(largest.item<double>())) < kHarmlessExponent)) {
      factor_ = largest.to(at::kFloat)
                    .log2()
                    .ceil_()
                    .nan_to_num_()
                    .clamp_(-kMostExponent, kMostExponent)
                    .neg_()
                    .exp2_();
      values_ = vector * factor_;
    }
  }

  /// The matrix times the vector as it was.
  [[nodiscard]] Tensor product_with(const Tensor& matrix) const {
    const Tensor product = product_by_blocks(matrix, values_);
    return factor_.defined() ? product / factor_ : product;
  }

 private:
  Tensor values_;
  Tensor factor_;
};

}  // namespace

Tensor largest_magnitude(const Tensor& vector) {
  if (vector.numel() == 0) {
    return vector.new_zeros({}, wide_dtype(vector.device()));
  }
  const auto [least, most] = vector.aminmax();
  return most.abs().maximum(least.abs()).to(wide_dtype(vector.device()));
}

Tensor summary(const Tensor& result, const Tensor& against) {
  const at::ScalarType wide = wide_dtype(result.device());
  // The float64 copies are of a piece at a time, which on the CPU stays in the cache.
  const int64_t piece = result.is_cpu() ? 16 * kBlock : kMostWidened;
  Tensor sums = result.new_zeros({2}, wide);
  for (int64_t first = 0; first < result.numel(); first += piece) {
    const Tensor values = result.slice(0, first, first + piece).to(wide);
    const Tensor squares = values.dot(values);
    const bool is_own = against.is_same(result);
    sums += at::stack(
        {is_own ? squares : values.dot(against.slice(0, first, first + piece).to(wide)), squares});
  }
  return at::cat({sums, largest_magnitude(result).unsqueeze(0)});
}

std::optional<RowMatrices> RowMatrices::of(TensorList rows) {
  RowMatrices result;
  std::vector<const void*> bases;
  for (const Tensor& row : rows) {
    if (!row.is_view() || row.numel() == 0) {
      return std::nullopt;
    }
    const Tensor base(row._base());
    if (base.dim() != 2 || !base.is_contiguous() || base.size(0) > kMostMatrixRows ||
        base.scalar_type() != row.scalar_type() || base.size(1) < row.numel() ||
        (row.storage_offset() - base.storage_offset()) % base.size(1) != 0) {
      return std::nullopt;
    }
    const size_t matrix = std::ranges::find(bases, base.unsafeGetTensorImpl()) - bases.begin();
    if (matrix == bases.size()) {
      bases.push_back(base.unsafeGetTensorImpl());
      result.matrices_.push_back(base.narrow(1, 0, row.numel()));
    }
    const int64_t index = (row.storage_offset() - base.storage_offset()) / base.size(1);
    Run* last = result.runs_.empty() ? nullptr : &result.runs_.back();
    if (last != nullptr && last->matrix == matrix && last->first + last->count == index) {
      ++last->count;
    } else {
      result.runs_.push_back({.matrix = matrix, .first = index, .count = 1});
    }
  }
  return rows.empty() ? std::nullopt : std::optional(std::move(result));
}

// All rows of each matrix are multiplied, wanted or not. BLAS may round a product differently for
// each number of rows, and a resumed run would lose its bits.
Tensor RowMatrices::times(const Tensor& vector) const {
  const FullPrecision full_precision;
  const Normalised normalised(
      vector, vector.scalar_type() == at::kFloat ? largest_magnitude(vector) : Tensor());
  std::vector<Tensor> products;
  products.reserve(matrices_.size());
  for (const Tensor& matrix : matrices_) {
    products.push_back(normalised.product_with(matrix));
  }
  std::vector<Tensor> parts;
  parts.reserve(runs_.size());
  for (const Run& run : runs_) {
    parts.push_back(products[run.matrix].narrow(0, run.first, run.count));
  }
  return at::cat(parts);
}

void RowMatrices::add_to(const Tensor& sum, const Tensor& weights) const {
  const FullPrecision full_precision;
  int64_t done = 0;
  for (const Run& run : runs_) {
    for_columns(
        matrices_[run.matrix].narrow(0, run.first, run.count), sum.scalar_type(),
        [&](const Tensor& part, int64_t first) {
          sum.narrow(0, first, part.size(1)).addmv_(part.t(), weights.narrow(0, done, run.count));
        });
    done += run.count;
  }
}

}  // namespace torchqn::ops
