#pragma once

#include "residuals/jacobian/jacobian.h"
#include "vectors/vector_space.h"

namespace torchqn::detail {

/// The objective near a point, as |r + Jd|^2 + 2 q'd + d'Dd plus a constant, with D diagonal. It is
/// all that a solver sees, and knows nothing of graphs.
///
/// Each rank has its own rows of r and J, and the whole of every vector of parameters. All are in
/// the wide dtype. On several ranks, all must call each function together.
class Linearization {
 public:
  /// q, and the diagonal of D. They hold weight decay and the penalties on the parameters.
  struct Penalty {
    Tensor slopes;
    Tensor curvatures;
  };

  /// `rows` has each rank's number of them, and may be empty for one process.
  Linearization(const VectorSpace& space, Tensor residuals,
                std::shared_ptr<const Jacobian> jacobian,
                std::optional<Penalty> penalty = std::nullopt,
                const std::vector<int64_t>& rows = {});

  /// The model of the other values, once those that are fixed have made a move with this image.
  [[nodiscard]] Linearization with_fixed(const Tensor& is_fixed, const Tensor& offset_image) const;

  [[nodiscard]] Linearization with_penalty(Penalty penalty) const;

  [[nodiscard]] const VectorSpace& space() const { return space_; }
  [[nodiscard]] const Tensor& residuals() const { return residuals_; }
  [[nodiscard]] const Jacobian& jacobian() const { return *jacobian_; }
  /// Over all ranks.
  [[nodiscard]] int64_t all_rows() const { return first_rows_.back(); }
  /// Of the rank that has most.
  [[nodiscard]] int64_t most_rows() const { return most_rows_; }

  /// They are zero if there is no penalty.
  [[nodiscard]] const Tensor& penalty_slopes() const { return penalty_.slopes; }
  [[nodiscard]] const Tensor& penalty_curvatures() const { return penalty_.curvatures; }
  [[nodiscard]] bool has_penalty() const { return has_penalty_; }

  /// A number that every rank has computed, as one on which they agree to the last bit.
  [[nodiscard]] double agreed(const Tensor& scalar) const;
  /// Sums over the ranks, in place.
  [[nodiscard]] Tensor summed(Tensor values) const;
  /// The rows of all ranks, one after another, and the inverse of that.
  [[nodiscard]] Tensor gathered(const Tensor& rows) const;
  [[nodiscard]] Tensor own_rows(const Tensor& all) const;

 private:
  const VectorSpace& space_;
  Tensor residuals_;
  std::shared_ptr<const Jacobian> jacobian_;
  bool has_penalty_;
  Penalty penalty_;
  /// Of each rank, and then their total.
  std::vector<int64_t> first_rows_ = {0};
  int64_t most_rows_ = 0;
};

}  // namespace torchqn::detail
