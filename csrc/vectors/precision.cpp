#include "vectors/precision.h"

#include <ATen/ops/linalg_vector_norm.h>
#include <ATen/ops/stack.h>

#include "ops/ops.h"

namespace torchqn::detail {

void Precision::request(Readback& readback, const Layout& layout, const Tensor& x,
                        const Tensor& gradient) {
  count_ = layout.dtypes().size();
  vectors_dtype_ = layout.space().dtype();
  entries_[0].dtype = layout.dtypes()[0];
  for (size_t i = 0; count_ > 1 && i < count_; ++i) {
    Entries& own = entries_.at(i);
    own.dtype = layout.dtypes()[i];
    std::vector<Tensor> magnitudes = {x.new_zeros({})};
    std::vector<Tensor> squares = {x.new_zeros({1, 1}, layout.space().wide_options())};
    layout.for_runs(
        [&](const Span& span) { return layout.dtype_of(span) == own.dtype; },
        [&](int64_t offset, int64_t length, bool is_own) {
          if (is_own && length > 0) {
            const Tensor slopes = gradient.narrow(0, offset, length);
            magnitudes.push_back(at::linalg_vector_norm(x.narrow(0, offset, length), INFINITY));
            squares.push_back(ops::dots(slopes, slopes));
          }
        });
    readback.add(at::stack(magnitudes).max(), &own.magnitude, Merge::Max)
        .add(at::stack(squares).sum(), &own.gradient_squares, Merge::Sum);
  }
}

double Precision::epsilon() const {
  at::ScalarType coarsest = entries_[0].dtype;
  for (const Entries& own : by_dtype()) {
    coarsest = own.gradient_squares != 0 ? own.dtype : coarsest;
  }
  return epsilon_of(coarsest);
}

double Precision::rounding_of_loss(double magnitude, double gradient_norm) const {
  double sum = 0;
  for (const Entries& own : by_dtype()) {
    if (own.dtype != vectors_dtype_) {
      sum += epsilon_of(own.dtype) * (count_ == 1 ? magnitude : own.magnitude) *
             (count_ == 1 ? gradient_norm : std::sqrt(own.gradient_squares)) / 2;
    }
  }
  return sum;
}

double Precision::headroom(double magnitude) const {
  double least = largest_value_of(vectors_dtype_) - magnitude;
  for (const Entries& own : by_dtype()) {
    least =
        std::min(least, largest_value_of(own.dtype) - (count_ == 1 ? magnitude : own.magnitude));
  }
  return least;
}

}  // namespace torchqn::detail
