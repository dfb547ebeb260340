#include "model/dense/dense_model.h"

#include <ATen/ops/eye.h>

#include <iomanip>

#include "ops/ops.h"

namespace torchqn::detail {

void DenseModel::check_size(int64_t max_bytes, int64_t matrices, const char* alternative) const {
  TORCH_CHECK_VALUE(!space_.shape().is_sharded,
                    "a dense model does not support sharded parameters. Use ", alternative);
  const auto order = static_cast<double>(size());
  const double bytes = order * order * static_cast<double>(matrices * sizeof(double));
  TORCH_CHECK_VALUE(bytes <= static_cast<double>(max_bytes), "a dense model of ", size(),
                    " parameter values needs ", std::fixed, std::setprecision(0), bytes, " bytes (",
                    std::setprecision(1), bytes / 0x1p30,
                    " GiB), above max_dense_bytes=", max_bytes, ". Use the limited-memory ",
                    alternative, ", or raise max_dense_bytes (docs/how_to/memory.md)");
}

void DenseModel::set_to_identity_times(double scale) {
  matrix_ = at::eye(size(), space_.wide_options()).mul_(scale);
}

Products DenseModel::whole_dots(TensorList rows, TensorList vectors) const {
  Products products;
  Readback readback = space_.readback();
  products.request(readback, ops::dots(rows, vectors), Merge::Max);
  readback.fetch();
  return products;
}

Tensor DenseModel::write_direction(Workspace& workspace, const Point& origin, const Tensor& whole,
                                   double scale) const {
  Tensor own;
  space_.take_own(own, whole);
  return space_.combine(workspace.direction, origin.gradient, own, {0.0, scale});
}

void DenseModel::transfer(StateArchive& archive) {
  bool has_matrix = !is_empty();
  archive.flag("has_matrix", has_matrix);
  const int64_t used = has_matrix ? size() : 0;
  const auto order = static_cast<double>(size());
  archive.matrix("matrix", matrix_, used,
                 archive.slots("matrix_slots", used, size(), order * order * sizeof(double)));
  if (archive.is_loading() && has_matrix) {
    matrix_ = matrix_.to(space_.wide_options());
  }
}

}  // namespace torchqn::detail
