// At the minimum within the subspace, the model's gradient g points out of it, and becomes the next
// vector. From an empty subspace these are the iterates of LSQR (Paige and Saunders 1982) without
// its loss of orthogonality. From pivot rows, they are those of conjugate gradients with the large
// eigenvalues taken out, so the pivots serve as the preconditioner.
//
// The model's curvature is at least the damping, so at most |g|^2 / damping is left to gain. That
// bound is what shows a step to be complete.
#include "model/gauss_newton/low_rank/krylov_growth.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/stack.h>
#include <ATen/record_function.h>

#include "vectors/layout.h"

namespace torchqn::detail {
namespace {

/// While a step gains much, a new linearization pays better than more vectors. One that gains next
/// to nothing would look like convergence, so it gets more.
double most_vectors(double gain, double squares) {
  constexpr double kUsual = 50;
  constexpr double kMost = 2000;
  const double digits = gain > 0 ? std::log10(squares / gain) : kMost;
  return std::min(kMost, kUsual * std::pow(std::max(1.0, digits - 2), 2));
}

class KrylovGrowth {
 public:
  KrylovGrowth(StepSubspace& subspace, const ScaledJacobian& jacobian, const Tensor& penalty_slopes)
      : subspace_(subspace),
        jacobian_(jacobian),
        linear_(jacobian.linear()),
        penalty_slopes_(penalty_slopes),
        first_(subspace.size()) {}

  bool run(double damping) {
    const Tensor& residuals = linear_.residuals();
    Tensor previous = residuals.new_zeros({0});
    for (int64_t added = 0; subspace_.size() < linear_.jacobian().columns(); ++added) {
      const Tensor slopes = subspace_.slopes_of(residuals, penalty_slopes_);
      Tensor minimum = subspace_.minimum_for(slopes);
      const Tensor gradient = outside_gradient(minimum);
      std::array<double, 2> sums{};
      double gain = 0;
      linear_.space()
          .readback()
          .add(at::stack({gradient.dot(gradient), residuals.dot(residuals)}), sums.data(),
               Merge::Sum)
          .add(-slopes.dot(minimum), &gain, Merge::Max)
          .fetch();
      const auto [gradient_squares, squares] = sums;
      constexpr double kShareLeft = 0.1;
      const double least_visible = epsilon_of(residuals.scalar_type()) * squares;
      if (!(gradient_squares / damping > kShareLeft * std::max(gain, least_visible))) {
        return true;
      }
      if (static_cast<double>(added) >= most_vectors(gain, squares)) {
        return false;
      }
      if (subspace_.size() == subspace_.capacity()) {
        minimum = restart(minimum, previous);
      }
      previous = minimum;
      // A gradient that is all rounding leaves nothing to gain either.
      if (!add(gradient / std::sqrt(gradient_squares))) {
        return true;
      }
    }
    return true;
  }

  /// Appends the outside part of a unit vector, unless most of the vector is inside.
  bool add(const Tensor& unit) {
    const Tensor outside = subspace_.project_out(unit);
    const double length = length_of(outside);
    if (!(length > 0.5)) {
      return false;
    }
    outside.div_(length);
    subspace_.append(outside.unsqueeze(0),
                     jacobian_.times(subspace_.whole_of(outside)).unsqueeze(0));
    return true;
  }

  [[nodiscard]] double length_of(const Tensor& slice) const {
    double squares = 0;
    linear_.space().readback().add(slice.dot(slice), &squares, Merge::Sum).fetch();
    return std::sqrt(squares);
  }

 private:
  [[nodiscard]] Tensor outside_gradient(const Tensor& minimum) const {
    const Tensor gradient = subspace_.slice_of(
        jacobian_.transposed_times(subspace_.image_at(minimum).add_(linear_.residuals())));
    return subspace_.project_out(penalty_slopes_.defined() ? gradient + penalty_slopes_ : gradient);
  }

  /// Of the vectors that were added here, it keeps the two combinations that the last two minima
  /// have. Those are all that conjugate gradients remember. Returns the minimum's new coordinates.
  Tensor restart(const Tensor& minimum, const Tensor& previous) {
    RECORD_USER_SCOPE("torchqn::restart");
    const Tensor both = at::stack({minimum, at::constant_pad_nd(previous, {0, 1})}, 1);
    const auto [kept, coordinates] = at::linalg_qr(both.slice(0, first_));
    std::vector<std::pair<Tensor, Tensor>> pairs;
    for (const Tensor& own : at::constant_pad_nd(kept.t(), {first_, 0}).unbind()) {
      pairs.emplace_back(subspace_.vector_at(own), subspace_.image_at(own));
    }
    subspace_.truncate(first_);
    for (const auto& [vector, image] : pairs) {
      subspace_.append(vector.unsqueeze(0), image.unsqueeze(0));
    }
    return at::constant_pad_nd(coordinates.select(1, 0), {first_, 0});
  }

  StepSubspace& subspace_;
  const ScaledJacobian& jacobian_;
  const Linearization& linear_;
  const Tensor& penalty_slopes_;
  /// The vectors before this one were there at the start.
  int64_t first_;
};

}  // namespace

bool grow_by_gradients(StepSubspace& subspace, const ScaledJacobian& jacobian,
                       const Tensor& penalty_slopes, double damping, const Tensor& guess) {
  RECORD_USER_SCOPE("torchqn::krylov");
  KrylovGrowth growth(subspace, jacobian, penalty_slopes);
  if (guess.defined() && subspace.size() < subspace.capacity()) {
    const Tensor outside = subspace.project_out(guess.clone());
    growth.add(outside / growth.length_of(outside));
  }
  return growth.run(damping);
}

}  // namespace torchqn::detail
