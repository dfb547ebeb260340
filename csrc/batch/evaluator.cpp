#include "batch/evaluator.h"

#include <ATen/Parallel.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/ones_like.h>
#include <ATen/record_function.h>
#include <c10/core/GradMode.h>
#include <torch/csrc/autograd/autograd.h>

#include "ops/ops.h"

namespace torchqn::detail::batch {
namespace {

void require_gradient(bool has_gradient) {
  TORCH_CHECK_VALUE(has_gradient,
                    "fun returned losses with no gradient for x. Compute them from x with torch "
                    "operations, without detach(), item() or no_grad");
}

/// A copy, because autograd may return zeros that have no memory, or a view with a pending sign.
Tensor plain_copy(const Tensor& tensor, at::TensorOptions options) {
  return at::empty(tensor.sizes(), options).copy_(tensor);
}

}  // namespace

Evaluator::Evaluator(const BatchFunction& fun, const Tensor& x0, at::TensorList batch_args,
                     bool is_fit)
    : fun_(fun),
      device_(x0.device()),
      batch_size_(x0.size(0)),
      shape_(x0.sizes().vec()),
      values_of_row_(c10::multiply_integers(x0.sizes().slice(1))) {
  TORCH_CHECK_VALUE(fun, "fun must be a function, got an empty one");
  for (const Tensor& own : batch_args) {
    TORCH_CHECK_VALUE(own.defined() && own.dim() > 0 && own.size(0) == batch_size_, "batch_args[",
                      whole_.size(), "] must have a row for each of the ", batch_size_,
                      " problems of x0, got shape ", own.sizes(),
                      ". What all problems share belongs in args");
    // Autograd can save no tensor that was made in inference mode.
    whole_.push_back(own.is_inference() ? own.clone() : own.detach());
    values_of_row_ = std::max(values_of_row_, c10::multiply_integers(own.sizes().slice(1)));
  }
  if (is_fit) {
    reader_ = std::make_unique<BatchSquareReader>();
  }
  selected_ = whole_;
}

int64_t Evaluator::chunk_size() const {
  constexpr int64_t kValuesOfThread = int64_t{1} << 16U;
  constexpr int64_t kFitsOfThread = 4096;
  constexpr int64_t kThreadsOfDevice = 64;
  const int64_t threads = device_.is_cpu() ? at::get_num_threads() : kThreadsOfDevice;
  return threads * std::clamp<int64_t>(kValuesOfThread / std::max<int64_t>(1, values_of_row_), 1,
                                       kFitsOfThread);
}

void Evaluator::select(const Tensor& problems) {
  shape_[0] = problems.numel();
  for (size_t i = 0; i < whole_.size(); ++i) {
    selected_[i] = shape_[0] == batch_size_
                       ? whole_[i]
                       : whole_[i].index_select(0, ops::to_device(problems, whole_[i].device()));
  }
}

void Evaluator::check_output(const Tensor& output) const {
  TORCH_CHECK_TYPE(output.defined() && output.is_floating_point(),
                   "fun must return a real floating-point tensor, got ",
                   describe(output.defined() ? c10::IValue(output) : c10::IValue()));
  const int64_t count = shape_[0];
  TORCH_CHECK_VALUE(
      (output.dim() == 1 || (reader_ && output.dim() > 1)) && output.size(0) == count,
      "fun must return one loss for each row of x, with shape [", count, "]",
      reader_ ? ", or a row of residuals for each" : "", ", got shape ", output.sizes(),
      !reader_ && output.dim() > 1 ? ". Only method=LevenbergMarquardt takes residuals" : "",
      count < batch_size_ ? ". x has only the problems that are running: pass each "
                            "problem's data in batch_args, or set fixed_shapes"
                          : "");
  require_gradient(output.requires_grad());
}

std::pair<Tensor, Tensor> Evaluator::call(const Tensor& points) const {
  const Tensor x = ops::to_device(points, device_).view(shape_).detach().requires_grad_();
  Tensor output;
  {
    RECORD_USER_SCOPE("torchqn::batch_function");
    const c10::AutoGradMode with_graph(true);
    output = fun_(x, selected_);
  }
  check_output(output);
  return {x, output};
}

Tensor Evaluator::losses_at(const Tensor& points) const {
  const Tensor output = call(points).second.detach().to(points.device()).to(at::kDouble);
  return output.dim() > 1 ? output.square().flatten(1).sum(1) : output;
}

Evaluator::Result Evaluator::evaluate(const Tensor& points) {
  const auto [x, output] = call(points);
  return reader_ ? with_squares(x, output, points, /*is_for_errors=*/false)
                 : with_gradients(x, output, points);
}

Evaluator::Result Evaluator::with_gradients(const Tensor& x, const Tensor& losses,
                                            const Tensor& points) const {
  Tensor gradients = torch::autograd::grad({losses}, {x}, {at::ones_like(losses)},
                                           /*retain_graph=*/false, /*create_graph=*/false,
                                           /*allow_unused=*/true)[0];
  require_gradient(gradients.defined());
  Tensor values = losses.detach().to(device_);
  gradients = gradients.to_dense().reshape(points.sizes());
  if (points.device() != device_) {
    // As one tensor, so that the host waits once.
    const Tensor both = at::cat({values.unsqueeze(1), gradients}, 1).to(points.device());
    values = both.select(1, 0);
    gradients = both.slice(1, 1);
  }
  return {.losses = plain_copy(values, points.options().dtype(at::kDouble)),
          .gradients = plain_copy(gradients, points.options()),
          .loss_dtype = losses.scalar_type()};
}

Evaluator::Result Evaluator::with_squares(const Tensor& x, Tensor output, const Tensor& points,
                                          bool is_for_errors) {
  if (output.dim() > 1 && is_modulus(output)) {
    const c10::AutoGradMode with_graph(true);
    output = output.square().flatten(1).sum(1);
  }
  Result result = {
      .losses = {}, .gradients = {}, .loss_dtype = output.scalar_type(), .squares = BatchSquares()};
  if (output.dim() == 1) {
    result.losses = plain_copy(output.detach(), points.options().dtype(at::kDouble));
  }
  if (x.numel() == 0) {
    return result;
  }
  const BatchSquares& squares = result.squares.emplace(reader_->read(x, output, is_for_errors));
  require_gradient(squares.depends_on_x);
  if (squares.gradients.defined()) {
    result.gradients =
        plain_copy(squares.gradients.to_dense().reshape(points.sizes()), points.options());
  }
  for (const BatchSquares::Block& block : squares.blocks) {
    values_of_row_ = std::max(values_of_row_, block.values.size(1));
  }
  return result;
}

}  // namespace torchqn::detail::batch
