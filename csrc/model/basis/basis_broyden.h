#pragma once

#include "model/basis/basis.h"
#include "model/model.h"

namespace torchqn::detail {

/// The self-scaled Broyden method in limited memory. From a multiple of the identity, its updates
/// act within the span of the gradients (Gill and Leonard 2003), so with a basis Z of those,
///
///     H = Z'MZ + c (I - Z'Z).
///
/// That is the dense method until the basis is full, and then the basis is compressed. An iteration
/// reads it twice: to locate the new gradient, and to write both its row and the next direction.
class BasisBroyden final : public Model {
 public:
  struct Config {
    /// The basis has twice as many rows, which is the memory of as many pairs.
    int64_t history_size;
    std::optional<bool> initial_scaling;
    std::optional<at::ScalarType> history_dtype;
  };

  explicit BasisBroyden(const VectorSpace& space) : space_(space), basis_(space) {}
  /// Another size or dtype empties the model.
  void configure(Config config);

  [[nodiscard]] bool is_empty() const override { return basis_.size() == 0; }
  Direction direction(Workspace& workspace, const Point& origin) override;
  bool update(Workspace& workspace, Pair& pair) override;
  void inverse_product(Tensor& out, const Tensor& vector) override;
  Spectrum spectrum() override;
  void reset() override;
  void transfer(StateArchive& archive) override;

 private:
  /// A pair in the coordinates of the basis.
  struct Secant {
    Numbers s;
    Numbers y;
    std::optional<double> sbs;
  };

  [[nodiscard]] int64_t capacity() const { return 2 * config_.history_size; }
  /// Settles the basis, and makes room in M for the coordinates of the vector that was read.
  /// Those of `earlier` vectors are brought into the same terms.
  Numbers add_coordinates(Basis::Reading& reading, std::initializer_list<Numbers*> earlier = {});
  /// Makes a vector part of the span, and returns its coordinates.
  Numbers add_to_span(const Tensor& vector, double squares);
  /// For a step along -Hg, whose coordinates are known, and for any other.
  bool update_along_direction(const Pair& pair, double step);
  bool update_from_vectors(Pair& pair);
  /// Takes in the gradient at `next`, and updates M. Given the old gradient, it derives y from it.
  bool update_at(const Point& next, Secant secant, Numbers old_gradient);
  bool apply(const Secant& secant, const Numbers& gradient);
  /// Writes the direction at the point that was taken in last, and shrinks a basis that is full.
  void finish(const Point& point, const Numbers& gradient, std::vector<Numbers> also_keep);
  void write_direction(const Point& point, const Numbers& gradient);
  void shrink(const Point& point, std::vector<Numbers> essential, int64_t count);

  const VectorSpace& space_;
  Config config_{};
  Basis basis_;
  /// M and c.
  Triangle inverse_;
  double outside_ = 1;
  /// The gradient of the last direction, and the point that is known to have it.
  Basis::Projection gradient_;
  uint64_t gradient_id_ = 0;
  /// That direction, and the result of the pass that wrote it, unless it has been handed out.
  Tensor direction_;
  Tensor result_;
};

}  // namespace torchqn::detail
