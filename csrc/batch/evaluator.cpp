#include "batch/evaluator.h"

#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/ones_like.h>
#include <c10/core/GradMode.h>
#include <torch/csrc/autograd/autograd.h>

#include "ops/ops.h"

namespace torchqn::detail::batch {

Evaluator::Evaluator(const BatchFunction& fun, const Tensor& x0, at::TensorList batch_args)
    : fun_(fun), device_(x0.device()), batch_size_(x0.size(0)), shape_(x0.sizes().vec()) {
  TORCH_CHECK_VALUE(fun, "fun must be a function, got an empty one");
  for (const Tensor& own : batch_args) {
    TORCH_CHECK_VALUE(own.defined() && own.dim() > 0 && own.size(0) == batch_size_, "batch_args[",
                      whole_.size(), "] must have a row for each of the ", batch_size_,
                      " problems of x0, got shape ", own.sizes(),
                      ". What all problems share belongs in args");
    // Autograd can save no tensor that was made in inference mode.
    whole_.push_back(own.is_inference() ? own.clone() : own.detach());
  }
  selected_ = whole_;
}

void Evaluator::select(const Tensor& problems) {
  shape_[0] = problems.numel();
  for (size_t i = 0; i < whole_.size(); ++i) {
    selected_[i] = whole_[i].index_select(0, ops::to_device(problems, whole_[i].device()));
  }
}

void Evaluator::check_losses(const Tensor& losses) const {
  TORCH_CHECK_TYPE(losses.defined() && losses.is_floating_point(),
                   "fun must return a real floating-point tensor, got ",
                   describe(losses.defined() ? c10::IValue(losses) : c10::IValue()));
  const int64_t count = shape_[0];
  TORCH_CHECK_VALUE(losses.dim() == 1 && losses.size(0) == count,
                    "fun must return one loss for each row of x, with shape [", count,
                    "], got shape ", losses.sizes(),
                    count < batch_size_ ? ". Finished problems are left out of x: pass each "
                                          "problem's data in batch_args, or set fixed_shapes"
                                        : "");
}

Evaluator::Result Evaluator::evaluate(const Tensor& points) const {
  const Tensor x = ops::to_device(points, device_).view(shape_).detach().requires_grad_();
  Tensor losses;
  Tensor gradients;
  {
    const c10::AutoGradMode with_graph(true);
    losses = fun_(x, selected_);
    check_losses(losses);
    if (losses.requires_grad()) {
      gradients = torch::autograd::grad({losses}, {x}, {at::ones_like(losses)},
                                        /*retain_graph=*/false, /*create_graph=*/false,
                                        /*allow_unused=*/true)[0];
    }
  }
  TORCH_CHECK_VALUE(gradients.defined(),
                    "fun returned losses with no gradient for x. Compute them from x with torch "
                    "operations, without detach(), item() or no_grad");
  const at::ScalarType loss_dtype = losses.scalar_type();
  losses = losses.detach().to(device_);
  gradients = gradients.to_dense().reshape(points.sizes());
  if (points.device() != device_) {
    // As one tensor, so that the host waits once.
    const Tensor both = at::cat({losses.unsqueeze(1), gradients}, 1).to(points.device());
    losses = both.select(1, 0);
    gradients = both.slice(1, 1);
  }
  // Copies, because autograd may return zeros that have no memory, or a view with a pending sign.
  return {.losses = at::empty(losses.sizes(), points.options().dtype(at::kDouble)).copy_(losses),
          .gradients = at::empty(points.sizes(), points.options()).copy_(gradients),
          .loss_dtype = loss_dtype};
}

}  // namespace torchqn::detail::batch
