#pragma once

#include "residuals/jacobian/forms/factored_jacobian.h"
#include "residuals/jacobian/layers/owners.h"

namespace torchqn::detail {

/// The Jacobian of one block by one weight, as it is collected from the units of the weight's uses.
/// It keeps the factors if they are smaller than their products.
class WeightRows {
 public:
  explicit WeightRows(Edge edge) : edge_(std::move(edge)) {}

  [[nodiscard]] const Edge& edge() const { return edge_; }

  /// To be called for each use of the weight, and then `allocate`. It returns the use's first term.
  int64_t expect(const LayerWeight& weight, const Owners& owners);
  void allocate(int64_t rows, at::TensorOptions wide, MemoryLimit& memory);

  /// Some colours of one colouring.
  struct Colours {
    int64_t first;
    /// [colours, length]
    Tensor entries;
  };
  /// Takes in one use's factors for them. `flush` must follow before any other colours.
  void add(const Colours& colours, const LayerWeight& weight, const Owners& owners,
           int64_t first_term, const Factors& factors);
  void flush(const Colours& colours);

  /// With the weight in the place of a parameter.
  [[nodiscard]] JacobianPart part(int64_t first_row) const;

 private:
  void scatter(const Colours& colours, const LayerWeight& weight, const Owners& owners,
               const Factors& factors);
  /// Adds whole rows, which may be complex, to the rows of these entries.
  void add_rows(const Tensor& entries, const Tensor& rows);
  [[nodiscard]] Tensor widened(const Tensor& factor) const;

  Edge edge_;
  int64_t height_ = 0;
  int64_t width_ = 0;
  int64_t terms_ = 0;
  bool is_dense_ = false;
  /// They have a spare row at the end, for the entries beyond the block's. `right_` is undefined if
  /// dense.
  Tensor left_;
  Tensor right_;
  /// Factors whose products are still to be added. One product of many terms is much the quicker.
  std::vector<Factors> waiting_;
};

}  // namespace torchqn::detail
