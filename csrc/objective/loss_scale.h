#pragma once

#include <torchqn/grad_scaler.h>

#include <memory>

#include "vectors/state_archive.h"

namespace torchqn::detail {

/// Lowers and raises the scale of the user's GradScaler. Without one the scale is 1.
class LossScale {
 public:
  void attach(std::shared_ptr<GradScaler> scaler) {
    TORCH_CHECK_VALUE(!scaler || (scaler->scale > 0 && std::isfinite(scaler->scale) &&
                                  scaler->growth_factor >= 1 && scaler->backoff_factor > 0 &&
                                  scaler->backoff_factor < 1),
                      "grad_scaler needs a finite scale above 0, a growth_factor of at least 1 and "
                      "a backoff_factor in (0, 1); got ",
                      scaler->scale, ", ", scaler->growth_factor, " and ", scaler->backoff_factor);
    scaler_ = std::move(scaler);
  }

  [[nodiscard]] bool is_active() const { return scaler_ != nullptr; }
  [[nodiscard]] double value() const { return scaler_ ? scaler_->scale : 1; }

  /// Lowers the scale after a non-finite gradient, and says whether to evaluate again.
  bool back_off() {
    // If the gradient overflows float16 even unscaled, a lower scale cannot help.
    if (!scaler_ || scaler_->scale <= 1) {
      return false;
    }
    scaler_->scale *= scaler_->backoff_factor;
    iterations_without_overflow_ = 0;
    return true;
  }

  /// Undoes `back_off` when it has not helped.
  void return_to(double scale) {
    if (scaler_) {
      scaler_->scale = scale;
    }
  }

  void count_iteration() {
    if (scaler_ && ++iterations_without_overflow_ >= scaler_->growth_interval) {
      const double grown = scaler_->scale * scaler_->growth_factor;
      scaler_->scale = grown <= std::numeric_limits<float>::max() ? grown : scaler_->scale;
      iterations_without_overflow_ = 0;
    }
  }

  void transfer(StateArchive& archive) {
    archive.count("calm_iterations", iterations_without_overflow_);
  }

 private:
  std::shared_ptr<GradScaler> scaler_;
  int64_t iterations_without_overflow_ = 0;
};

}  // namespace torchqn::detail
