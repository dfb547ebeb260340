#pragma once

#include <ATen/Context.h>
#include <c10/core/impl/LocalDispatchKeySet.h>

#include <utility>

namespace torchqn::ops {

/// While it lives, float32 matrix products are made in float32: not in TF32, under autocast, or in
/// the bfloat16 that oneDNN may be allowed. That last switch is global, and is touched only if so.
class FullPrecision {
 public:
  FullPrecision() {
    at::Context& context = at::globalContext();
    const auto allowed =
        context.float32Precision(at::Float32Backend::MKLDNN, at::Float32Op::MATMUL);
    has_stopped_onednn_ = context.userEnabledMkldnn() && (allowed == at::Float32Precision::BF16 ||
                                                          allowed == at::Float32Precision::TF32);
    if (has_stopped_onednn_) {
      context.setUserEnabledMkldnn(false);
    }
  }
  FullPrecision(const FullPrecision&) = delete;
  FullPrecision& operator=(const FullPrecision&) = delete;
  ~FullPrecision() {
    if (has_stopped_onednn_) {
      at::globalContext().setUserEnabledMkldnn(true);
    }
  }

 private:
  at::NoTF32Guard no_tf32_;
  c10::impl::ExcludeDispatchKeyGuard no_autocast_{c10::autocast_dispatch_keyset};
  bool has_stopped_onednn_;
};

/// While it lives, the portable operators on this thread multiply and add float32 rows in float64,
/// as the fused kernels always do. That takes widened copies of the rows, so it is only for models
/// that need it.
class Float64Sums {
 public:
  Float64Sums() : was_wanted_(std::exchange(flag(), true)) {}
  Float64Sums(const Float64Sums&) = delete;
  Float64Sums& operator=(const Float64Sums&) = delete;
  ~Float64Sums() { flag() = was_wanted_; }

  static bool are_wanted() { return flag(); }

 private:
  static bool& flag() {
    static thread_local bool is_wanted = false;
    return is_wanted;
  }

  bool was_wanted_;
};

}  // namespace torchqn::ops
