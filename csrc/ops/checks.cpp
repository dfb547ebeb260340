#include "ops/checks.h"

#include "ops/arguments.h"

namespace torchqn::ops {

void check_gather(const Tensor& out, TensorList tensors, const OptionalTensor& against) {
  Arguments("torchqn::gather", "out", out, Access::Write)
      .pieces(tensors, Access::Read)
      .optional_vector("against", against)
      .check_overlaps();
}

void check_scatter(TensorList tensors, const Tensor& flat) {
  Arguments("torchqn::scatter", "flat", flat, Access::Read)
      .pieces(tensors, Access::Write)
      .check_overlaps();
}

void check_advance(const Tensor& out, TensorList tensors, const Tensor& x,
                   const Tensor& direction) {
  Arguments arguments("torchqn::advance", "out", out, Access::Write);
  arguments.vector("x", x).vector("direction", direction);
  if (!tensors.empty()) {
    arguments.pieces(tensors, Access::Write);
  }
  arguments.check_overlaps();
}

void check_dots(TensorList rows, TensorList vectors) {
  TORCH_CHECK_VALUE(!vectors.empty(), "torchqn::dots: vectors is empty");
  Arguments("torchqn::dots", {"vectors", 0}, vectors[0], Access::Read)
      .vectors("vectors", vectors, vectors[0].scalar_type())
      .rows(rows);
}

void check_store_pair(const Tensor& s, const Tensor& y, const Tensor& x, const Tensor& gradient,
                      TensorList rows, const OptionalTensor& s_copy, const OptionalTensor& y_copy) {
  Arguments arguments("torchqn::store_pair", "s", s, Access::Write);
  arguments.vector("y", y, Access::Write).vector("x", x).vector("gradient", gradient);
  TORCH_CHECK_VALUE(s_copy.has_value() == y_copy.has_value(),
                    "torchqn::store_pair: give both s_copy and y_copy, or neither");
  at::ScalarType dtype = s.scalar_type();
  if (s_copy && y_copy) {
    dtype = arguments.row_dtype("s_copy", *s_copy);
    arguments.vector("s_copy", *s_copy, Access::Write, dtype)
        .vector("y_copy", *y_copy, Access::Write, dtype);
  }
  arguments.vectors("rows", rows, dtype).check_overlaps();
}

void check_combine(const Tensor& out, const OptionalTensor& vector, TensorList rows,
                   const Tensor& coefficients) {
  Arguments("torchqn::combine", "out", out, Access::Write)
      .optional_vector("vector", vector)
      .rows(rows)
      .numbers("coefficients", coefficients, std::ssize(rows) + 1)
      .check_overlaps();
}

void check_extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
                  const Tensor& coefficients) {
  Arguments arguments("torchqn::extend", "out", out, Access::Write);
  const at::ScalarType dtype = arguments.row_dtype("row", row);
  arguments.vector("row", row, Access::Write, dtype)
      .vector("vector", vector)
      .vectors("rows", rows, dtype)
      .numbers("coefficients", coefficients, 2 * (std::ssize(rows) + 1))
      .check_overlaps();
}

void check_dense_product(const Tensor& matrix, const Tensor& vector) {
  Arguments("torchqn::dense_product", "vector", vector, Access::Read).matrix(matrix, Access::Read);
}

void check_dense_update(const Tensor& matrix, TensorList terms, const Tensor& weights,
                        const Tensor& vector) {
  Arguments("torchqn::dense_update", "vector", vector, Access::Read)
      .matrix(matrix, Access::Write)
      .vectors("terms", terms, vector.scalar_type())
      .numbers("weights", weights, std::ssize(terms))
      .check_overlaps();
}

void check_advance_within(const Tensor& out, TensorList tensors, const Tensor& x,
                          const Tensor& direction, const Tensor& lower, const Tensor& upper) {
  Arguments arguments("torchqn::_advance_within", "out", out, Access::Write);
  arguments.vector("x", x)
      .vector("direction", direction)
      .vector("lower", lower)
      .vector("upper", upper);
  if (!tensors.empty()) {
    arguments.pieces(tensors, Access::Write);
  }
  arguments.check_overlaps();
}

void check_free_largest(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                        const Tensor& upper) {
  Arguments("torchqn::_free_largest", "x", x, Access::Read)
      .vector("gradient", gradient)
      .vector("lower", lower)
      .vector("upper", upper);
}

void check_find_free(const Tensor& speeds, const Tensor& changes, TensorList free_parts,
                     const Tensor& x, const Tensor& gradient, const Tensor& lower,
                     const Tensor& upper, TensorList rows) {
  TORCH_CHECK_VALUE(
      rows.size() <= 2 && free_parts.size() == rows.size() + 1,
      "torchqn::_find_free: there must be at most 2 rows and one more of free_parts, got ",
      rows.size(), " and ", free_parts.size());
  Arguments arguments("torchqn::_find_free", "speeds", speeds, Access::Write);
  for (int64_t i = 0; i < std::ssize(free_parts); ++i) {
    arguments.vector({"free_parts", i}, free_parts[i], Access::Write);
  }
  arguments.vector("changes", changes, Access::Write)
      .vector("x", x)
      .vector("gradient", gradient)
      .vector("lower", lower)
      .vector("upper", upper)
      .rows(rows)
      .check_overlaps();
}

void check_aim(const Tensor& direction, const Tensor& x, const Tensor& gradient,
               const Tensor& lower, const Tensor& upper, const OptionalTensor& speeds) {
  Arguments("torchqn::_aim", "direction", direction, Access::Write)
      .vector("x", x)
      .vector("gradient", gradient)
      .vector("lower", lower)
      .vector("upper", upper)
      .optional_vector("speeds", speeds)
      .check_overlaps();
}

void check_columns(TensorList rows, const Tensor& indices) {
  TORCH_CHECK_VALUE(!rows.empty(), "torchqn::_columns: rows is empty");
  Arguments("torchqn::_columns", rows).indices("indices", indices);
}

}  // namespace torchqn::ops
