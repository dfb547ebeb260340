#pragma once

#include <unordered_map>
#include <vector>

#include "vectors/layout.h"

namespace torchqn::detail {

/// Clears the `.grad` of the user's tensors before each call of the closure, and learns from the
/// first call of a step how the closure uses them. It outlasts any one layout.
///
/// Dropping a gradient is cheapest, since backward() then stores the next without adding. But a
/// closure may write into a tensor that the user has put there, by `copy_` or by replaying a CUDA
/// graph. Such a tensor is a buffer: it stays where it is, and is zeroed.
class GradientSlots {
 public:
  /// What the first call of a step has shown.
  struct Use {
    /// The closure left buffers that hold only zeros. It may have called backward() or not.
    bool is_unclear = false;
    /// The closure may have relied on values that were zeroed, and must be called again.
    bool must_repeat = false;
  };

  /// Before and after the first call of a step.
  void open(const Layout& layout);
  Use settle(const Tensor& loss);
  /// After the optimizer's own backward() on an unclear use: any values show that it was needed.
  void keep_buffers_if_zero();
  /// Before any other call.
  void clear(const Tensor& tensor) const;
  /// After a step, to know later whether the user has touched the gradients.
  void close(const Layout& layout);

  /// The tensors without requires_grad that are trained, because they get gradients by hand.
  [[nodiscard]] const TensorSet& hand_set() const { return hand_set_; }
  TensorSet& hand_set() { return hand_set_; }
  /// Brings those in line with the gradients that are there now. Unless `may_drop`, it only adds.
  void find_hand_set(const Layout& layout, bool may_drop);

 private:
  /// A gradient as it was last seen. It is not kept alive.
  struct Sighting {
    c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl> gradient;
    int64_t version;
  };

  /// A gradient that was zeroed for the first call, because it is or may be a buffer.
  struct ZeroedGradient {
    Tensor owner;
    Tensor gradient;
    int64_t version;
    /// A copy of its values, unless it was already known to be a buffer.
    Tensor values;

    [[nodiscard]] bool is_in_place() const { return owner.grad().is_same(gradient); }
    [[nodiscard]] int64_t writes() const { return gradient._version() - version; }
  };

  [[nodiscard]] bool is_as_left(const Tensor& tensor) const;
  [[nodiscard]] bool is_buffer(const Tensor& gradient) const;
  void warn_if_accumulating(const ZeroedGradient& zeroed);
  /// Gives back the values of the zeroed gradients that have not turned out to be buffers.
  void end_trials();

  std::unordered_map<const void*, Sighting> left_;
  std::vector<ZeroedGradient> zeroed_;
  TensorSet buffers_;
  TensorSet hand_set_;
  bool has_stepped_ = false;
  bool has_warned_ = false;
};

}  // namespace torchqn::detail
