#pragma once

#include "model/algebra/triangle.h"
#include "model/row_blocks.h"

namespace torchqn::detail {

/// An orthonormal basis Z that grows by one vector at a time, at one read to locate the vector and
/// one to store it.
///
/// The stored rows W are orthonormal only to their rounding. Their inner products WW' = LL' are
/// tracked in float64, and the basis is Z = L^-1 W, so no error builds up and no vector needs a
/// second orthogonalisation. A new row is pending until the next read has found its products.
///
/// All its sums are in float64. The part of a vector outside the basis is a small difference of
/// such sums, and the model multiplies it by a large factor, together with any rounding.
class Basis {
 public:
  /// A vector as one read of the rows sees it.
  struct Projection {
    /// With each row that is not pending, and with itself.
    Numbers products;
    double squares = 0;
  };

  /// What a read has found, before it has changed anything.
  struct Reading {
    Projection projection;
    /// If a row is pending: its product with the vector, and those with all rows.
    double with_pending = 0;
    Numbers of_pending;
  };

  explicit Basis(const VectorSpace& space) : space_(space), rows_(space) {}

  /// Empties it.
  void reset(int64_t most, at::ScalarType dtype);

  [[nodiscard]] const VectorSpace& space() const { return space_; }
  [[nodiscard]] const RowBlocks& rows() const { return rows_; }
  [[nodiscard]] int64_t size() const { return gram_.order() + (has_pending_ ? 1 : 0); }

  [[nodiscard]] Reading read(const Tensor& vector, double squares) const;
  /// Whether two projections are of one vector, but for the rounding of its entries and their sums.
  [[nodiscard]] bool are_alike(const Projection& a, const Projection& b) const;
  /// Takes in the pending row, if there is one, and adds it to the reading's projection. Returns
  /// its length beside the others, which was taken to be 1, or 0 if it was rounding and is dropped.
  double confirm_pending_row(Reading& reading);

  /// The coordinates of a vector. If more than rounding is outside the rows of its projection,
  /// there is one more, for that direction.
  [[nodiscard]] Numbers coordinates(const Projection& projection) const;

  /// Writes the point with coordinates `point`, in the same terms as those of `vector`, and returns
  /// the result of that pass. If the vector's own direction is not a row yet, the pass adds it.
  Tensor expand(Tensor& out, Numbers point, const Tensor& vector, const Projection& projection);
  /// out = scale vector + Z' change(Z vector), with nothing changed.
  void apply(Tensor& out, const Tensor& vector, double scale,
             const std::function<Numbers(const Numbers&)>& change) const;

  /// Replaces Z by `kept` times Z, and returns how it then sees the vector.
  Projection rotate(const Tensor& kept, const Tensor& vector, double squares);

  /// The projection is saved with the basis. Returns the number of slots that its rows have.
  int64_t transfer(StateArchive& archive, Projection& projection);

 private:
  const VectorSpace& space_;
  RowBlocks rows_;
  Triangle gram_;
  Triangle factor_;
  bool has_pending_ = false;
};

/// As float64 tensors on the host. The first is symmetric.
Tensor to_tensor(const Triangle& triangle);
Triangle to_triangle(const Tensor& matrix);

}  // namespace torchqn::detail
