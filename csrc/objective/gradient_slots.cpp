#include "objective/gradient_slots.h"

#include <c10/core/GradMode.h>

#include <algorithm>
#include <unordered_set>

namespace torchqn::detail {
namespace {

bool can_be_buffer(const Tensor& tensor, const Tensor& gradient) {
  return !gradient._is_zerotensor() && gradient.layout() == at::kStrided &&
         !gradient.requires_grad() && !gradient.is_inference() &&
         gradient.is_non_overlapping_and_dense() && !gradient.is_alias_of(tensor);
}

bool has_values(const Tensor& gradient) { return gradient.any().item<bool>(); }

}  // namespace

bool GradientSlots::is_as_left(const Tensor& tensor) const {
  const auto found = left_.find(tensor.unsafeGetTensorImpl());
  return found != left_.end() &&
         found->second.gradient._unsafe_get_target() == tensor.grad().unsafeGetTensorImpl() &&
         found->second.version == tensor.grad()._version();
}

bool GradientSlots::is_buffer(const Tensor& gradient) const {
  return !buffers_.empty() && buffers_.contains(gradient.unsafeGetTensorImpl());
}

void GradientSlots::open(const Layout& layout) {
  const c10::NoGradGuard no_grad;
  std::unordered_set<const c10::TensorImpl*> already_zeroed;
  for (const Listed& listed : layout.listed()) {
    const Tensor& tensor = listed.tensor;
    const Tensor gradient = tensor.grad();
    // A tensor that is listed twice is zeroed once.
    if (!gradient.defined() || already_zeroed.contains(gradient.unsafeGetTensorImpl())) {
      continue;
    }
    const bool is_ours = !gradient.is_inference() && is_as_left(tensor);
    if ((is_ours && !is_buffer(gradient)) || !can_be_buffer(tensor, gradient)) {
      tensor.mutable_grad().reset();
      continue;
    }
    Tensor values = is_ours ? Tensor() : gradient.clone();
    gradient.zero_();
    already_zeroed.insert(gradient.unsafeGetTensorImpl());
    zeroed_.push_back(
        {.owner = tensor, .gradient = gradient, .version = 0, .values = std::move(values)});
  }
  // The versions are read after all gradients are zeroed, because views of one tensor share a
  // version.
  for (ZeroedGradient& zeroed : zeroed_) {
    zeroed.version = zeroed.gradient._version();
  }
  buffers_.clear();
}

GradientSlots::Use GradientSlots::settle(const Tensor& loss) {
  const c10::NoGradGuard no_grad;
  const auto any_in_place = [&](const auto& holds) {
    return std::ranges::any_of(
        zeroed_, [&](const ZeroedGradient& own) { return own.is_in_place() && holds(own); });
  };
  // A replayed graph, or a write through `.data`, does not count in the version.
  const auto is_filled = [](const ZeroedGradient& own) { return has_values(own.gradient); };
  const auto was_written = [](const ZeroedGradient& own) {
    return own.writes() > 0 || !own.values.defined();
  };
  const bool has_graph = loss.defined() && loss.requires_grad();
  const bool is_used = any_in_place(is_filled) || (!has_graph && any_in_place(was_written));
  const Use use = {
      .is_unclear = !is_used && has_graph && any_in_place(was_written),
      .must_repeat = !is_used && loss.defined() && !has_graph &&
                     any_in_place([](const ZeroedGradient& own) { return own.values.defined(); })};
  for (const ZeroedGradient& zeroed : zeroed_) {
    // An untouched gradient of a frozen tensor is a stale one.
    if (zeroed.is_in_place() && (is_used || use.is_unclear) &&
        (zeroed.owner.requires_grad() || is_filled(zeroed) || !zeroed.values.defined())) {
      buffers_.emplace(zeroed.gradient.unsafeGetTensorImpl(), zeroed.gradient);
      warn_if_accumulating(zeroed);
    }
  }
  end_trials();
  return use;
}

// Gradients before the first step are usually another optimizer's.
void GradientSlots::warn_if_accumulating(const ZeroedGradient& zeroed) {
  if (has_stepped_ && !has_warned_ && zeroed.values.defined() && zeroed.writes() > 0 &&
      has_values(zeroed.values)) {
    has_warned_ = true;
    TORCH_WARN(
        "torchqn: the gradients that were accumulated before step() are discarded, so their "
        "batches are not trained on. A step evaluates the closure at many points, and gradient "
        "accumulation must happen inside it: have the closure go through all the batches");
  }
}

void GradientSlots::end_trials() {
  const c10::NoGradGuard no_grad;
  for (const ZeroedGradient& zeroed : std::exchange(zeroed_, {})) {
    if (is_buffer(zeroed.gradient)) {
      continue;
    }
    if (zeroed.is_in_place()) {
      zeroed.owner.mutable_grad().reset();
    }
    if (zeroed.values.defined()) {
      zeroed.gradient.copy_(zeroed.values);
    }
  }
}

void GradientSlots::keep_buffers_if_zero() {
  if (std::ranges::any_of(buffers_, [](const auto& entry) { return has_values(entry.second); })) {
    buffers_.clear();
  }
}

void GradientSlots::clear(const Tensor& tensor) const {
  if (is_buffer(tensor.grad())) {
    tensor.grad().detach().zero_();
  } else {
    tensor.mutable_grad().reset();
  }
}

void GradientSlots::close(const Layout& layout) {
  // If the first call raised, the user's gradients stay as they were.
  for (const ZeroedGradient& zeroed : std::exchange(zeroed_, {})) {
    buffers_.emplace(zeroed.gradient.unsafeGetTensorImpl(), zeroed.gradient);
    if (zeroed.values.defined()) {
      zeroed.gradient.detach().copy_(zeroed.values);
    }
  }
  left_.clear();
  for (const Listed& listed : layout.listed()) {
    if (const Tensor& gradient = listed.tensor.grad();
        gradient.defined() && !gradient.is_inference()) {
      left_.emplace(listed.tensor.unsafeGetTensorImpl(),
                    Sighting{.gradient = decltype(Sighting::gradient)(gradient.getIntrusivePtr()),
                             .version = gradient._version()});
    }
  }
  has_stepped_ = true;
}

void GradientSlots::find_hand_set(const Layout& layout, bool may_drop) {
  for (const Listed& listed : layout.listed()) {
    const Tensor& tensor = listed.tensor;
    if (!tensor.requires_grad() && tensor.grad().defined()) {
      hand_set_.emplace(tensor.unsafeGetTensorImpl(), tensor);
    } else if (!hand_set_.empty() && (may_drop || tensor.requires_grad())) {
      hand_set_.erase(tensor.unsafeGetTensorImpl());
    }
  }
}

}  // namespace torchqn::detail
