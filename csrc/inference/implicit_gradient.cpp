// At a solution, the gradient g is zero in the free values F, and the others A are on their bounds
// b. So
//
//     H_FF dx_F = -(dg_F + H_FA db),
//
// where dg is what the function's other inputs change g by. For an outer gradient v, let u =
// H_FF^-1 v_F. Then g gets the gradient -u, and b gets v_A - (Hu)_A. The solution is thus a
// function of g to autograd, which carries that on to whatever g was computed from. Nobody needs a
// list of those inputs.
//
// The least loss changes only through its direct dependence on them, and by g_A db.
#include "inference/implicit_gradient.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/zeros_like.h>
#include <torch/csrc/autograd/custom_function.h>

#include "graph/backward.h"
#include "graph/leaves.h"
#include "inference/hessian_solve.h"
#include "ops/ops.h"
#include "residuals/probes.h"
#include "vectors/box.h"

namespace torchqn::detail {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

void check_rows(const Tensor& has_fault, const char* fault) {
  const Tensor rows = has_fault.nonzero().flatten();
  TORCH_CHECK(rows.numel() == 0, "torchqn: there is no gradient through the solution",
              has_fault.numel() == 1
                  ? ""
                  : c10::str(" of ", rows.numel(), " problems, of which the first is row ",
                             rows[0].item<int64_t>()),
              ", because ", fault,
              has_fault.numel() == 1
                  ? ""
                  : ". Or leave such rows out of the outer loss, as x[success] does");
}

/// At a kink, or after a loose tolerance, Newton's step would still go far and gain much. A kink
/// changes the derivative however short that step is.
Tensor is_unsettled(ProblemHessians& hessians, const Tensor& slopes, const Tensor& x,
                    const Tensor& losses, double epsilon, bool has_kinks) {
  // At a minimum of zero at the origin, only the gradient's own size can tell.
  const Tensor is_steep = slopes.abs().amax(1, true) > (has_kinks ? 1e-6 : 1e-5);
  if (!is_steep.any().item<bool>()) {
    return is_steep.squeeze(1);
  }
  const Tensor steps = hessians.solve(slopes.where(is_steep, 0)).vectors;
  const double least_step = has_kinks ? std::max(1e-7, 100 * epsilon) : 1e-3;
  return ((steps * slopes).sum(1) > std::max(1e-6, 100 * epsilon) * losses.abs()) &
         (steps.norm(2, {1}) > least_step * x.norm(2, {1}));
}

Tensor gradients_of(const Tensor& losses, const Tensor& x, bool create_graph) {
  const Tensor found =
      gradients_at({edge_of(x)}, {edge_of(losses)}, at::ones_like(losses), create_graph)[0];
  return found.defined() ? found.to_dense() : at::zeros_like(x);
}

/// A custom function's backward pass may be right and yet have a wrong derivative of its own, as
/// when it uses a slope that the forward pass has stored. A difference of gradients shows that.
bool has_true_curvature(const Solutions& solutions, const Tensor& gradients) {
  const Tensor x = solutions.x.detach();
  const auto as_rows = [&](const Tensor& own) { return own.reshape(solutions.lower.sizes()); };
  const Tensor sizes = as_rows(x).abs();
  const Tensor widths =
      std::cbrt(epsilon_of(x.scalar_type())) * (sizes + sizes.amax(1, true).clamp_min(1e-3) / 100);
  const Tensor has_room =
      (as_rows(x) - widths > solutions.lower) & (as_rows(x) + widths < solutions.upper);
  const Tensor move = (random_like(widths) * widths * has_room).view(x.sizes());
  const auto at_side = [&](double side) {
    const Tensor there = x.add(move, side).requires_grad_();
    return gradients_of(solutions.losses_at(there), there, /*create_graph=*/false);
  };
  const Tensor expected = as_rows(at_side(1) - at_side(-1)) * widths / 2;
  const Tensor actual =
      ProblemHessians(as_rows(gradients), solutions.x, {}).times(as_rows(move)) * widths;
  return !((actual - expected).norm(2, {1}) > 0.01 * expected.norm(2, {1}))
              .logical_and(solutions.has_ended)
              .any()
              .item<bool>();
}

struct ThroughSolution : torch::autograd::Function<ThroughSolution> {
  static variable_list forward(AutogradContext* context, const Tensor& gradients,
                               const Tensor& losses, const Tensor& lower, const Tensor& upper,
                               const Solutions& solutions, bool has_kinks) {
    context->saved_data["has_kinks"] = has_kinks;
    const Tensor points = solutions.x.detach().reshape(gradients.sizes());
    const auto [least, most] = box_in(points.scalar_type(), lower, upper);
    const Tensor is_held = is_pressed(points - least, most - points, gradients);
    context->save_for_backward({gradients, losses, solutions.x, is_held,
                                is_held & (points == least) & ((points != most) | (gradients >= 0)),
                                solutions.has_ended});
    context->saved_data["has_trained_bounds"] =
        solutions.lower.requires_grad() || solutions.upper.requires_grad();
    return {solutions.found_x.detach().clone(), solutions.found_losses.detach().clone()};
  }

  static variable_list backward(AutogradContext* context, const variable_list& outer) {
    TORCH_CHECK(!at::GradMode::is_enabled(),
                "torchqn: a second derivative through the solution is not implemented, so its "
                "backward pass takes no create_graph");
    const variable_list saved = context->get_saved_variables();
    const auto& [gradients, losses, x, is_held, is_on_lower, has_ended] =
        std::tie(saved[0], saved[1], saved[2], saved[3], saved[4], saved[5]);
    const at::ScalarType wide = ops::wide_dtype(x.device());
    const Tensor of_points = outer[0].reshape(gradients.sizes()).to(wide);
    const Tensor of_losses = outer[1].to(x.device()).reshape({-1, 1});
    const Tensor is_used = (of_points.ne(0).any(1, true) | of_losses.ne(0));
    check_rows(is_used.squeeze(1) & ~has_ended, "the run has not converged. Its status says why");

    ProblemHessians hessians(gradients, x, is_held);
    const Tensor slopes = gradients.detach().to(wide).where(is_used, 0);
    check_rows(
        is_unsettled(hessians, slopes.masked_fill(is_held, 0), x.detach().reshape(slopes.sizes()),
                     losses.detach().to(x.device()), epsilon_of(x.scalar_type()),
                     context->saved_data["has_kinks"].toBool()),
        "the gradient there is not zero. Lower the tolerances, or smooth any kink such as an L1 "
        "term");
    const auto [vectors, has_failed] = hessians.solve(of_points);
    check_rows(has_failed,
               "the Hessian is singular or not positive definite in a direction that the outer "
               "loss depends on. Add a penalty that determines the solution");

    Tensor of_lower;
    Tensor of_upper;
    if (context->saved_data["has_trained_bounds"].toBool()) {
      const Tensor of_bounds = of_points - hessians.times(vectors) + (of_losses * slopes);
      of_lower = of_bounds.where(is_used & is_on_lower, 0);
      of_upper = of_bounds.where(is_used & is_held & ~is_on_lower, 0);
    }
    return {-vectors.to(gradients.scalar_type()),
            outer[1].to(losses.options()),
            of_lower,
            of_upper,
            {},
            {}};
  }
};

}  // namespace

std::pair<Tensor, Tensor> with_implicit_gradients(const Solutions& solutions) {
  const Tensor& x = solutions.x;
  const OwnLeaves leaves(x);
  const TrainedGraph graph({edge_of(solutions.losses)}, leaves.get());
  bool has_inputs = solutions.lower.requires_grad() || solutions.upper.requires_grad();
  bool has_kinks = false;
  bool has_custom_nodes = false;
  for (const Edge& edge : graph.nodes()) {
    has_inputs |= !graph.is_trained(edge);
    has_kinks |= graph.is_trained(edge) && is(*edge.function, Kind::Kink);
    has_custom_nodes |= graph.is_trained(edge) && is_custom(*edge.function);
  }
  if (!has_inputs) {
    return {solutions.found_x, solutions.found_losses};
  }
  Tensor gradients = gradients_of(solutions.losses, x, /*create_graph=*/true);
  // Its graph must reach x, even if the function is linear.
  gradients = gradients.requires_grad() ? gradients : gradients + (0 * x);
  TORCH_CHECK_VALUE(!Graph({edge_of(gradients)}).lacks_derivative() &&
                        (!has_custom_nodes || has_true_curvature(solutions, gradients)),
                    "differentiable=True needs a function that autograd can differentiate twice, "
                    "but one of its operations has no second derivative, or a wrong one");
  const variable_list both =
      ThroughSolution::apply(gradients.reshape(solutions.lower.sizes()), solutions.losses,
                             solutions.lower, solutions.upper, solutions, has_kinks);
  return {both[0], both[1]};
}

}  // namespace torchqn::detail
