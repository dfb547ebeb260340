#pragma once

#include <array>

#include "model/model.h"

namespace torchqn::detail {

/// A model that is one n by n matrix, in float64 whatever the parameters' dtype: in float32 its
/// small eigenvalues would soon be lost. On several ranks each holds all of it.
class DenseModel : public Model {
 public:
  explicit DenseModel(const VectorSpace& space) : space_(space) {}

  [[nodiscard]] bool is_empty() const override { return !matrix_.defined(); }
  void reset() override { matrix_ = Tensor(); }
  void transfer(StateArchive& archive) override;

 protected:
  /// Throws unless `matrices` of n by n fit in `max_bytes`, and the parameters are not sharded.
  void check_size(int64_t max_bytes, int64_t matrices, const char* alternative) const;

  [[nodiscard]] const VectorSpace& space() const { return space_; }
  [[nodiscard]] int64_t size() const { return space_.shape().whole_size; }
  [[nodiscard]] const Tensor& matrix() const { return matrix_; }
  void set_matrix(Tensor matrix) { matrix_ = std::move(matrix); }
  void set_to_identity_times(double scale);

  /// The inner products of whole vectors, as all ranks agree on them.
  [[nodiscard]] Products whole_dots(TensorList rows, TensorList vectors) const;
  /// Writes scale times a whole vector to the workspace's direction, and returns the result of
  /// that pass.
  Tensor write_direction(Workspace& workspace, const Point& origin, const Tensor& whole,
                         double scale) const;

 private:
  const VectorSpace& space_;
  Tensor matrix_;
};

}  // namespace torchqn::detail
