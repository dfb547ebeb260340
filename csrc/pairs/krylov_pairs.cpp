#include "pairs/krylov_pairs.h"

#include <ATen/record_function.h>

#include <algorithm>

#include "pairs/sampled_pairs.h"

namespace torchqn::detail {
namespace {

/// Gram-Schmidt in the inner product s'y. A pair without positive curvature takes no part in the
/// later ones, and the model will skip it.
void make_conjugate(const VectorSpace& space, std::span<Tensor> s, std::span<Tensor> y) {
  const int64_t count = std::ssize(s);
  const Products products = space.dots({s.data(), s.size()}, {y.data(), y.size()});
  // Row i has the weights of pair i on the samples, and its curvatures with each of them.
  std::vector<std::vector<double>> weights(count, std::vector<double>(count));
  std::vector<std::vector<double>> curvatures = weights;
  for (int64_t i = 0; i < count; ++i) {
    weights[i][i] = 1;
    for (int64_t k = 0; k < count; ++k) {
      curvatures[i][k] = (products.at(i, k) + products.at(k, i)) / 2;
    }
    for (int64_t j = 0; j < i; ++j) {
      if (!(curvatures[j][j] > kCaution * std::abs(products.at(j, j)))) {
        continue;
      }
      const double share = curvatures[j][i] / curvatures[j][j];
      for (int64_t k = 0; k < count; ++k) {
        weights[i][k] -= share * weights[j][k];
        curvatures[i][k] -= share * curvatures[j][k];
      }
    }
  }
  // From the last to the first, so that each is mixed from samples that are still as they were.
  for (int64_t i = count - 1; i > 0; --i) {
    weights[i].resize(i);
    weights[i].insert(weights[i].begin(), 1);
    for (const std::span<Tensor> vectors : {s, y}) {
      space.combine(vectors[i], vectors[i], TensorList(vectors.data(), i), weights[i]);
    }
  }
}

}  // namespace

// Twice, because once leaves a part along the earlier samples that is large beside a small rest.
bool KrylovPairs::take_new_part(const VectorSpace& space, double epsilon, Tensor& sample,
                                const Tensor& source, TensorList earlier) const {
  constexpr double kRoundings = 16;
  const double radius = config_.radius;
  for (const bool is_first : {true, false}) {
    const Tensor& vector = is_first ? source : sample;
    std::vector<Tensor> rows = {vector};
    rows.insert(rows.end(), earlier.begin(), earlier.end());
    std::vector<double> weights = space.dots(rows, vector).column(0, std::ssize(rows));
    const double norm = std::sqrt(weights[0]);
    if (!std::isnormal(norm) || (!is_first && norm <= kRoundings * epsilon * radius)) {
      return false;
    }
    for (double& weight : weights) {
      weight /= -radius * norm;
    }
    weights[0] = radius / norm;
    space.combine(sample, vector, earlier, weights);
  }
  return true;
}

void KrylovPairs::before_step(Workspace& workspace, Model& /*model*/, const Point& origin) {
  RECORD_USER_SCOPE("torchqn::sample");
  const auto fill = [&](std::span<Tensor> s, std::span<Tensor> y) {
    const int64_t most = std::min<int64_t>(std::ssize(s), workspace.space.shape().whole_size);
    int64_t count = 0;
    for (; count < most; ++count) {
      const auto take = [&](const Tensor& source) {
        return source.defined() && take_new_part(workspace.space, origin.precision.epsilon(),
                                                 s[count], source, TensorList(s.data(), count));
      };
      // Where y has nothing new, the Hessian maps the span to itself, and Newton's step is in it.
      if (!(count == 0 ? take(origin.gradient)
                       : (count + 1 == most && take(last_step_)) || take(y[count - 1]))) {
        break;
      }
      if (config_.from_hessian) {
        workspace.hessian.multiply(origin, s[count], y.subspan(count, 1));
      } else {
        take_gradient_difference(workspace, origin, s[count], y[count]);
      }
    }
    if (config_.are_conjugate) {
      make_conjugate(workspace.space, s.first(count), y.first(count));
    }
    return count;
  };
  workspace.report.skipped_pairs += config_.model->resample(origin, fill);
}

void KrylovPairs::after_step(Workspace& workspace, Model& /*model*/, Point& origin,
                             const Attempt& /*attempt*/) {
  workspace.space.combine(last_step_, workspace.current.x, origin.x, {1.0, -1.0});
}

}  // namespace torchqn::detail
