#pragma once

#include <vector>

#include "vectors/layout.h"

namespace torchqn::detail {

/// Copies between the user's tensors and flat vectors. The functions that return a tensor return
/// an operator's result, still on the device.
class FlatParameters {
 public:
  explicit FlatParameters(const Layout& layout) : layout_(layout), space_(layout.space()) {}

  /// Reads the parameters into `x`. Where `x` holds a master copy that still rounds to the
  /// parameter, it is kept. Returns a summary.
  Tensor read(Tensor& x);

  /// Sets `out` and the parameters to x + step * direction, within the bounds if they are given.
  /// Returns max |out - x| and max |out|.
  Tensor advance(Tensor& out, const Tensor& x, const Tensor& direction, double step,
                 const Tensor& lower = {}, const Tensor& upper = {});
  void write(const Tensor& x);

  /// Notes that the parameters are an accepted point.
  void accept();
  /// Writes back the accepted point `x`. It needs no other rank, so it works when one has died.
  void restore(const Tensor& x);

  /// out = scale * the gradient, given as one tensor or none for each parameter, averaged over the
  /// ranks if `average`. Returns a summary whose dot is with `against`, if that is defined.
  Tensor gather_gradient(Tensor& out, TensorList gradients, double scale, bool average,
                         const Tensor& against = {});

  /// A flat vector as one real tensor for each parameter. They may be views of it.
  [[nodiscard]] std::vector<Tensor> split(const Tensor& vector) const;
  /// The inverse of `split`, for tensors that are the same on all ranks where they are replicated.
  void join(Tensor& out, TensorList tensors);

 private:
  /// One tensor for each parameter, sorted into the two parts of a vector.
  struct Parts {
    std::vector<Tensor> own;
    std::vector<Tensor> replicated;
  };

  [[nodiscard]] bool has_replicated() const { return layout_.slicing().total() > 0; }
  [[nodiscard]] Tensor own_part(const Tensor& vector) const;
  [[nodiscard]] Tensor slice_part(const Tensor& vector) const;
  [[nodiscard]] Parts sort(TensorList tensors) const;
  Tensor gather(Tensor& out, const Parts& parts, double scale, bool average, const Tensor& against);
  Tensor gather_replicated(Tensor& buffer, TensorList tensors) const;
  void make_ranks_agree();
  void keep_master_copy(const Tensor& x, const Tensor& values) const;

  const Layout& layout_;
  const VectorSpace& space_;
  /// Real views of the parameters, taken afresh by `read`.
  Parts values_;
  /// Whole vectors of the replicated parameters: one to communicate through, and their accepted
  /// values.
  Tensor buffer_;
  Tensor accepted_;
};

}  // namespace torchqn::detail
