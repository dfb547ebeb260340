#include "model/bounded_direction.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/linalg_inv_ex.h>
#include <ATen/ops/linalg_solve_ex.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>

#include <algorithm>

#include "ops/ops.h"

namespace torchqn::detail {
namespace {

/// The most entries of the history that are gathered at a time.
constexpr int64_t kMostGathered = int64_t{1} << 22U;

/// B = theta I - W' K^-1 W, where the rows of W are those of the history, scaled to unit length so
/// that pivoting sees them as equals. Small tensors are on the host, and all are float64.
class DirectForm {
 public:
  DirectForm(const History& history, double gamma) : history_(history), theta_(1 / gamma) {
    const Gram gram = history.complete_gram();
    const Tensor products = to_tensor(gram);
    scales_ = products.diagonal().rsqrt();
    gram_ = scaled(products);
    middle_ = at::zeros({gram.rows(), gram.rows()}, at::kDouble);
    auto entries = middle_.accessor<double, 2>();
    for (int64_t i = 0; i < gram.pairs(); ++i) {
      entries[Gram::y(i)][Gram::y(i)] = -gram.at(Gram::s(i), Gram::y(i));
      for (int64_t j = 0; j < gram.pairs(); ++j) {
        entries[Gram::s(i)][Gram::s(j)] = gamma * gram.at(Gram::s(i), Gram::s(j));
        entries[Gram::s(i)][Gram::y(j)] = entries[Gram::y(j)][Gram::s(i)] =
            i > j ? gamma * gram.at(Gram::s(i), Gram::y(j)) : 0;
      }
    }
    middle_ = scaled(middle_);
    inverse_middle_ = std::get<0>(at::linalg_inv_ex(middle_));
  }

  [[nodiscard]] double theta() const { return theta_; }
  [[nodiscard]] const Tensor& inverse_middle() const { return inverse_middle_; }
  [[nodiscard]] int64_t most_columns() const {
    return std::max<int64_t>(1, kMostGathered / scales_.numel());
  }

  /// Wv
  [[nodiscard]] Tensor project(const Tensor& vector) const {
    return host_tensor(history_.products_with(vector.to(history_.space().dtype()))) * scales_;
  }

  /// scale v + W'c
  [[nodiscard]] Tensor expand(double scale, const Tensor& vector,
                              const Tensor& coefficients) const {
    std::vector<double> weights = host_values(coefficients * scales_);
    weights.insert(weights.begin(), scale);
    Tensor out;
    history_.space().combine(out, vector.to(history_.space().dtype()), history_.rows(), weights);
    return out;
  }

  /// Some columns of W, on the device.
  [[nodiscard]] Tensor columns(const Tensor& indices) const {
    const TensorList rows = history_.rows();
    Tensor result = at::empty({std::ssize(rows), indices.numel()}, history_.space().wide_options());
    for (int64_t row = 0; row < std::ssize(rows); ++row) {
      result[row].copy_(rows[row].index_select(0, indices));
    }
    return result.mul_(scales_.to(result.options()).unsqueeze(1));
  }

  /// The solution of B_FF x = r for the free variables F, with r zero elsewhere. The other entries
  /// of the result mean nothing.
  [[nodiscard]] Tensor solve_on(const Tensor& is_free, const Tensor& r) const {
    const Tensor system = (middle_ * theta_) - free_gram(is_free);
    return expand(1 / theta_, r, std::get<0>(at::linalg_solve_ex(system, project(r))) / theta_);
  }

 private:
  [[nodiscard]] Tensor scaled(const Tensor& matrix) const {
    return matrix * scales_ * scales_.unsqueeze(1);
  }

  [[nodiscard]] Tensor gram_over(const Tensor& indices) const {
    Tensor sum = at::zeros(gram_.sizes(), at::kDouble);
    for (int64_t first = 0; first < indices.numel(); first += most_columns()) {
      const Tensor part = columns(indices.slice(0, first, first + most_columns()));
      sum += part.mm(part.t()).cpu();
    }
    return sum;
  }

  /// W_F W_F'. Where most variables are free it is cheaper to take the others out of W W', unless
  /// they hold nearly all of some row and the difference would be rounding.
  [[nodiscard]] Tensor free_gram(const Tensor& is_free) const {
    constexpr double kLeastShare = 1e-4;
    const Tensor fixed = is_free.logical_not().nonzero().view({-1});
    if (2 * fixed.numel() < is_free.numel()) {
      Tensor difference = gram_ - gram_over(fixed);
      if (difference.diagonal().min().item<double>() > kLeastShare) {
        return difference;
      }
    }
    return gram_over(is_free.nonzero().view({-1}));
  }

  const History& history_;
  double theta_;
  Tensor scales_;
  Tensor gram_;
  Tensor middle_;
  Tensor inverse_middle_;
};

/// The first local minimum of the model along the projected path x - t g, as its t.
///
/// Between two breakpoints the path is z + t d, where d is -g over the variables still moving and z
/// holds the moves of those that have stopped. The slope there is g'd + z'Bd + t d'Bd, and all its
/// terms are running sums over the breakpoints, so a whole batch of segments is examined at once.
double cauchy_step(const DirectForm& model, const Tensor& breakpoints, const Tensor& moving) {
  const Tensor ahead = (breakpoints.isfinite() & (moving != 0)).nonzero().view({-1});
  const auto [times, order] = breakpoints.index_select(0, ahead).sort();
  const Tensor indices = ahead.index_select(0, order);
  const Tensor speeds = moving.index_select(0, indices);
  // Summed from the far end, the squares of the variables still moving suffer no cancellation.
  const Tensor never_stopping =
      moving.masked_fill(breakpoints.isfinite(), 0).square().sum().view({1});
  const Tensor squares = at::cat({speeds.square(), never_stopping}).flip(0).cumsum(0).flip(0).cpu();
  const Tensor zero = at::zeros({1}, at::kDouble);
  const Tensor edges = at::cat({zero, times.cpu(), zero + std::numeric_limits<double>::infinity()});

  Tensor wd = model.project(moving).unsqueeze(1);
  Tensor wz = at::zeros(wd.sizes(), at::kDouble);
  const int64_t total = indices.numel();
  for (int64_t first = 0, count = 0;; first += count) {
    // The minimum is nearly always within the first few segments.
    count = std::min({total - first, std::max<int64_t>(first, 16), model.most_columns()});
    const Tensor stopping =
        (model.columns(indices.narrow(0, first, count)) * speeds.narrow(0, first, count)).cpu();
    wd = at::cat({wd, wd - stopping.cumsum(1)}, 1);
    wz = at::cat({wz, wz + (stopping * edges.narrow(0, first + 1, count)).cumsum(1)}, 1);
    const Tensor pulled = model.inverse_middle().mm(wd);
    const Tensor dd = squares.narrow(0, first, count + 1);
    const Tensor floor = dd * (model.theta() * std::numeric_limits<double>::epsilon());
    const Tensor curvature = ((dd * model.theta()) - (pulled * wd).sum(0)).maximum(floor);
    const Tensor minima = ((dd + (pulled * wz).sum(0)) / curvature).masked_fill_(dd == 0, 0);
    const Tensor inside = (minima >= edges.narrow(0, first + 1, count + 1)).logical_not().nonzero();
    if (inside.numel() > 0 || first + count == total) {
      const int64_t segment = inside.numel() > 0 ? inside[0].item<int64_t>() : count;
      return std::max(edges[first + segment].item<double>(), minima[segment].item<double>());
    }
    wd = wd.narrow(1, count, 1);
    wz = wz.narrow(1, count, 1);
  }
}

}  // namespace

Direction head_for(Workspace& workspace, const Point& origin, const Tensor& target) {
  const Box& box = *workspace.objective.box();
  const VectorSpace& space = workspace.space;
  const Tensor difference = box.direction_to(target, origin.x);
  Direction direction = {.summary = {}, .length = Length::Natural, .follows_model = false};
  Readback readback = space.readback();
  direction.summary.request(
      readback, space.combine(workspace.direction, origin.gradient, difference, {0.0, 1.0}));
  readback.add(box.breakpoints(origin.x, difference).min(), &direction.longest_step, Merge::Max)
      .fetch();
  direction.longest_step = std::max(1.0, direction.longest_step);
  return direction;
}

Direction projected_descent(Workspace& workspace, const Point& origin) {
  const Box& box = *workspace.objective.box();
  const VectorSpace& space = workspace.space;
  const Tensor gradient = box.projected_gradient(origin.x, origin.gradient);
  const Summary summary = space.summary(space.combine(workspace.direction, gradient, {}, {-1.0}));
  const double length = blind_length(workspace, origin, gradient, summary);
  const Tensor target = origin.x.add(workspace.direction, length / summary.norm());
  box.project(target);
  Direction direction = head_for(workspace, origin, target);
  direction.length = Length::Guessed;
  return direction;
}

Direction bounded_direction(Workspace& workspace, const Point& origin, const History& history,
                            double gamma) {
  const Box& box = *workspace.objective.box();
  const at::TensorOptions wide = workspace.space.wide_options();
  const DirectForm model(history, gamma);
  const Tensor x = origin.x.to(wide);
  const Tensor gradient = origin.gradient.to(wide);
  const Tensor descent = -box.projected_gradient(x, gradient);
  const Tensor breakpoints = box.breakpoints(x, -gradient);

  const double step = cauchy_step(model, breakpoints, descent);
  const Tensor reached = breakpoints <= step;
  const Tensor cauchy =
      at::where(reached, at::where(gradient < 0, box.upper(), box.lower()), x.add(descent, step));
  const Tensor is_free = (cauchy > box.lower()) & (cauchy < box.upper());

  const Tensor z = cauchy - x;
  const Tensor model_gradient =
      gradient + model.expand(model.theta(), z, -model.inverse_middle().mv(model.project(z)));
  const Tensor is_fixed = is_free.logical_not();
  const Tensor onward = model.solve_on(is_free, -model_gradient.masked_fill(is_fixed, 0))
                            .masked_fill_(is_fixed, 0)
                            .to(wide);

  Tensor target = cauchy + onward;
  box.project(target);
  if (!(gradient.dot(target - x).item<double>() < 0)) {
    // The projection has spoilt the descent, so stop at the first bound instead.
    target =
        cauchy.add(onward, std::min(1.0, box.breakpoints(cauchy, onward).min().item<double>()));
    box.project(target);
  }
  return head_for(workspace, origin, target);
}

}  // namespace torchqn::detail
