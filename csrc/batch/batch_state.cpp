#include "batch/batch_state.h"

#include <ATen/ExpandUtils.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/full.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>
#include <ATen/record_function.h>

#include <algorithm>

#include "batch/square_rows.h"
#include "ops/ops.h"
#include "vectors/box.h"

namespace torchqn::detail::batch {
namespace {

Rules rules_of(const BatchOptions& options, int64_t size) {
  const int64_t max_iter = options.max_iter().value_or(default_max_iter(size));
  const int64_t max_eval = options.max_eval().value_or(std::numeric_limits<int64_t>::max());
  return {
      .is_fit = options.method() == BatchMethod::LevenbergMarquardt,
      .history_size = std::min({options.history_size(), max_iter, max_eval}),
      .max_iter = max_iter,
      .max_eval = max_eval,
      .tolerances = {.gradient = options.tolerance_grad(), .change = options.tolerance_change()}};
}

Rows<const void> bound_rows(const Tensor& rows) {
  return {.values = rows.const_data_ptr(), .stride = rows.size(0) == 1 ? 0 : rows.size(1)};
}

Rows<void> own_rows(const Tensor& rows) {
  return {.values = rows.mutable_data_ptr(),
          .stride = rows.size(1) == 0 ? 0 : rows.stride(0),
          .step = rows.stride(1)};
}

}  // namespace

BatchState::BatchState(const Tensor& x0, const BatchOptions& options, int64_t slots, Engine engine)
    : engine_(std::move(engine)),
      x0_(x0.detach()),
      size_(c10::multiply_integers(x0.sizes().slice(1))),
      rules_(rules_of(options, size_)),
      loss_dtype_(x0.scalar_type()) {
  allocate(slots, options.max_bytes(device()));
  set_starts(set_bounds(options.bounds().value_or(Bounds())));
}

void BatchState::set_starts(const Tensor& has_room) {
  trials_.view(x0_.sizes()).copy_(x0_);
  trials_.clamp_(lower_, upper_);
  is_ill_posed_ = ~(has_room & trials_.isfinite().all(1));
  // A NaN could make the function throw for all rows, so such a row borrows another's start.
  if (trials_.size(0) > 0) {
    const Tensor sound = trials_.index_select(0, is_ill_posed_.to(at::kByte).argmin());
    trials_ = at::where(is_ill_posed_.unsqueeze(1), sound, trials_);
  }
  results_.points.copy_(trials_);
}

Tensor BatchState::side_of_box(const Bound& bound, const char* name, double unbounded) const {
  const c10::IValue& value = bound.value();
  const at::TensorOptions exact = at::TensorOptions(device()).dtype(at::kDouble);
  TORCH_CHECK_TYPE(!value.isTuple(), "bounds: the ", name,
                   " bound must be a number or a tensor, got ", describe(value));
  if (!value.isTensor()) {
    return at::full({}, value.isNone() ? unbounded : value.toScalar(), exact);
  }
  TORCH_CHECK_VALUE(at::is_expandable_to(value.toTensor().sizes(), x0_.sizes()), "bounds: the ",
                    name, " bound has shape ", value.toTensor().sizes(),
                    ", which does not broadcast to that of x0, ", x0_.sizes());
  return value.toTensor().detach().to(device()).to(exact);
}

Tensor BatchState::set_bounds(const Bounds& bounds) {
  constexpr double kNone = std::numeric_limits<double>::infinity();
  const Tensor lower = side_of_box(bounds.lower, "lower", -kNone);
  const Tensor upper = side_of_box(bounds.upper, "upper", kNone);
  const auto as_rows = [&](const Tensor& side) {
    std::vector<int64_t> shape = x0_.sizes().vec();
    shape[0] = side.dim() == x0_.dim() ? side.size(0) : 1;
    return side.expand(shape).reshape({shape[0], size_}).resolve_neg().contiguous();
  };
  const Tensor has_room = as_rows(is_box(lower, upper)).all(1);
  // A mistake in bounds that all problems share is the caller's, and no problem's own.
  TORCH_CHECK_VALUE(has_room.numel() != 1 || has_room.item<bool>(),
                    "bounds: a lower bound is above its upper bound, or there is a NaN, or no "
                    "finite value between them");
  const auto [least, most] = box_in(x0_.scalar_type(), lower, upper);
  lower_ = as_rows(least);
  upper_ = as_rows(most);
  return has_room;
}

void BatchState::allocate(int64_t slots, int64_t max_bytes) {
  const int64_t count = x0_.size(0);
  const SlotSize slot = slot_size(rules_, size_);
  constexpr int64_t kSummary = sizeof(FitSummary) / sizeof(double);
  const auto bytes_of = [&](int64_t rows, int64_t vectors, int64_t numbers, int64_t more) {
    const auto vector = static_cast<double>(size_ * x0_.element_size());
    return static_cast<double>(rows) *
           ((static_cast<double>(vectors) * vector) + static_cast<double>((8 * numbers) + more));
  };
  const double bytes = bytes_of(count, 3, rules_.is_fit ? 3 + kSummary + (size_ * size_) : 3, 0) +
                       bytes_of(slots, slot.vectors, slot.numbers, slot.state_bytes);
  TORCH_CHECK_VALUE(bytes <= static_cast<double>(max_bytes), "minimize_batch needs ",
                    static_cast<int64_t>(std::min(bytes, 0x1p62)), " bytes for ", count,
                    " problems of ", size_, " variables, which is above max_bytes=", max_bytes,
                    ". Split the batch, ", rules_.is_fit ? "use LBFGS" : "lower history_size",
                    ", or raise max_bytes");
  const at::TensorOptions own = x0_.options().device(device());
  const at::TensorOptions wide = own.dtype(at::kDouble);
  const auto vectors = [&](int64_t rows, int64_t length) {
    return engine_.is_interleaved ? at::empty({length, rows}, own).t()
                                  : at::empty({rows, length}, own);
  };
  results_.points = vectors(count, size_);
  results_.gradients = vectors(count, size_).fill_(NAN);
  trials_ = at::empty({count, size_}, own);
  results_.values = at::full({count}, NAN, wide);
  iterations_ = at::zeros({count}, own.dtype(at::kLong));
  results_.evaluations = at::zeros({count}, own.dtype(at::kLong));
  if (rules_.is_fit) {
    results_.inverses = at::full({count, size_, size_}, NAN, wide);
    results_.summaries = at::full({count, kSummary}, NAN, wide);
  }
  states_ = at::empty({slots, slot.state_bytes}, own.dtype(at::kByte));
  numbers_ = at::empty({slots, slot.numbers}, wide);
  vectors_ = vectors(slots, slot.vectors * size_);
}

Tensor BatchState::advance(const Tensor& items, const Evaluator::Result& evaluation) {
  RECORD_USER_SCOPE("torchqn::batch_round");
  const int64_t count = items.size(1);
  const Tensor statuses = at::empty({count}, states_.options());
  const Tensor losses =
      evaluation.losses.defined() ? evaluation.losses : results_.values.new_empty({count});
  const Tensor gradients =
      evaluation.gradients.defined() ? evaluation.gradients : trials_.new_empty({count, size_});
  loss_dtype_ = evaluation.loss_dtype;
  std::optional<SquareRows> squares;
  FitRound fit;
  if (evaluation.squares) {
    fit = squares.emplace(*evaluation.squares, trials_.options()).round();
    fit.has_losses = evaluation.losses.defined();
    fit.inverses = results_.inverses.mutable_data_ptr<double>();
    fit.summaries = static_cast<FitSummary*>(results_.summaries.mutable_data_ptr());
  }
  engine_.run({.rules = rules_,
               .precision = x0_.scalar_type() == at::kFloat ? ops::Precision::Float32
                                                            : ops::Precision::Float64,
               .size = size_,
               .loss_epsilon = epsilon_of(loss_dtype_),
               .count = count,
               .problems = items.const_data_ptr<int64_t>(),
               .slots = items.const_data_ptr<int64_t>() + count,
               .losses = losses.mutable_data_ptr<double>(),
               .trial_gradients = gradients.mutable_data_ptr(),
               .statuses = statuses.mutable_data_ptr<uint8_t>(),
               .states = states_.mutable_data_ptr(),
               .numbers = own_rows(numbers_),
               .vectors = own_rows(vectors_),
               .points = own_rows(results_.points),
               .gradients = own_rows(results_.gradients),
               .trials = own_rows(trials_),
               .lower = bound_rows(lower_),
               .upper = bound_rows(upper_),
               .is_ill_posed = is_ill_posed_.const_data_ptr<bool>(),
               .values = results_.values.mutable_data_ptr<double>(),
               .iterations = iterations_.mutable_data_ptr<int64_t>(),
               .evaluations = results_.evaluations.mutable_data_ptr<int64_t>(),
               .fit = fit});
  return statuses.cpu();
}

Tensor BatchState::for_user(const Tensor& own, at::ScalarType dtype) const {
  return ops::to_device(
      own.to(dtype, /*non_blocking=*/false, /*copy=*/true, at::MemoryFormat::Contiguous),
      x0_.device());
}

BatchResult BatchState::result(std::vector<Status> statuses) const {
  const Tensor is_ill_posed = for_user(is_ill_posed_, at::kBool).unsqueeze(1);
  const auto vector = [&](const Tensor& own, const Tensor& if_ill_posed) {
    const Tensor rows = for_user(own, x0_.scalar_type());
    return at::where(is_ill_posed, if_ill_posed, rows).view(x0_.sizes());
  };
  const Tensor success = at::empty({x0_.size(0)}, at::kBool);
  std::ranges::transform(statuses, success.mutable_data_ptr<bool>(), is_convergence);
  return {.x = vector(results_.points, x0_.reshape(trials_.sizes()).contiguous()),
          .fun = for_user(results_.values, loss_dtype_),
          .jac = vector(results_.gradients, x0_.new_full({}, NAN)),
          .success = for_user(success, at::kBool),
          .status = std::move(statuses),
          .nit = for_user(iterations_, at::kLong),
          .nfev = for_user(results_.evaluations, at::kLong)};
}

}  // namespace torchqn::detail::batch
