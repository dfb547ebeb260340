// The problems of sparse_fits.py in Ceres, which that script calls through ctypes. Each function
// takes the start and the data as arrays, and stops once the sum of squares is down to `goal`.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <array>
#include <cstdint>
#include <numbers>
#include <vector>

namespace {

struct StopAtGoal final : ceres::IterationCallback {
  explicit StopAtGoal(double goal) : goal(goal) {}
  ceres::CallbackReturnType operator()(const ceres::IterationSummary& summary) override {
    return summary.step_is_successful && 2 * summary.cost <= goal
               ? ceres::SOLVER_TERMINATE_SUCCESSFULLY
               : ceres::SOLVER_CONTINUE;
  }
  double goal;
};

double solve(ceres::Problem& problem, ceres::LinearSolverType solver, double goal) {
  StopAtGoal stop(goal);
  ceres::Solver::Options options;
  options.linear_solver_type = solver;
  options.max_num_iterations = 500;
  options.function_tolerance = options.gradient_tolerance = options.parameter_tolerance = 0;
  options.logging_type = ceres::SILENT;
  options.callbacks = {&stop};
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  return 2 * summary.final_cost;
}

template <int... Sizes, class Residual>
void add(ceres::Problem& problem, Residual residual, auto*... blocks) {
  problem.AddResidualBlock(
      new ceres::AutoDiffCostFunction<Residual, Sizes...>(new Residual(residual)), nullptr,
      blocks...);
}

template <class T>
std::array<T, 3> relative(const auto* first, const T* second) {
  const T x = second[0] - first[0];
  const T y = second[1] - first[1];
  const auto cos = ceres::cos(first[2]);
  const auto sin = ceres::sin(first[2]);
  return {(cos * x) + (sin * y), (cos * y) - (sin * x), second[2] - first[2]};
}

}  // namespace

extern "C" {

double bundle_adjustment(double goal, int64_t count, double* cameras, double* points,
                         const int64_t* pairs, const double* pixels) {
  ceres::Problem problem;
  for (int64_t i = 0; i < count; ++i) {
    const auto residual = [pixel = pixels + (2 * i)]<class T>(const T* camera, const T* point,
                                                              T* out) {
      std::array<T, 3> seen;
      ceres::AngleAxisRotatePoint(camera, point, seen.data());
      const T x = -(seen[0] + camera[3]) / (seen[2] + camera[5]);
      const T y = -(seen[1] + camera[4]) / (seen[2] + camera[5]);
      const T square = (x * x) + (y * y);
      const T factor = camera[6] * (1.0 + (square * (camera[7] + (camera[8] * square))));
      out[0] = (factor * x) - pixel[0];
      out[1] = (factor * y) - pixel[1];
      return true;
    };
    add<2, 9, 3>(problem, residual, cameras + (9 * pairs[2 * i]),
                 points + (3 * pairs[(2 * i) + 1]));
  }
  return solve(problem, ceres::DENSE_SCHUR, goal);
}

double pose_graph(double goal, int64_t count, double* poses, const int64_t* pairs,
                  const double* measured, const double* roots) {
  ceres::Problem problem;
  for (int64_t i = 0; i < count; ++i) {
    const auto residual = [seen = measured + (3 * i), root = roots + (9 * i)]<class T>(
                              const T* first, const T* second, T* out) {
      constexpr double kTurn = 2 * std::numbers::pi;
      std::array<T, 3> error = relative(seen, relative(first, second).data());
      error[2] -= kTurn * ceres::floor((error[2] / kTurn) + 0.5);
      for (int row = 0; row < 3; ++row) {
        out[row] = (root[3 * row] * error[0]) + (root[(3 * row) + 1] * error[1]) +
                   (root[(3 * row) + 2] * error[2]);
      }
      return true;
    };
    add<3, 3, 3>(problem, residual, poses + (3 * pairs[2 * i]), poses + (3 * pairs[(2 * i) + 1]));
  }
  problem.SetParameterBlockConstant(poses);
  return solve(problem, ceres::SPARSE_NORMAL_CHOLESKY, goal);
}

double decays(double goal, int64_t count, double* lifetimes, double* heights, const double* times,
              const double* data) {
  constexpr int kPoints = 100;
  ceres::Problem problem;
  for (int64_t i = 0; i < count; ++i) {
    const auto residual = [times, curve = data + (kPoints * i)]<class T>(const T* shared,
                                                                         const T* own, T* out) {
      for (int j = 0; j < kPoints; ++j) {
        out[j] = (own[0] * ceres::exp(-times[j] / shared[0])) +
                 (own[1] * ceres::exp(-times[j] / shared[1])) + own[2] - curve[j];
      }
      return true;
    };
    add<kPoints, 2, 3>(problem, residual, lifetimes, heights + (3 * i));
  }
  return solve(problem, ceres::DENSE_SCHUR, goal);
}

/// `u` has its edge too.
double bratu(double goal, int64_t side, double* u) {
  const auto residual = [factor = static_cast<double>((side + 1) * (side + 1))]<class T>(
                            const T* centre, const T* left, const T* right, const T* above,
                            const T* below, T* out) {
    *out = (factor * (*left + *right + *above + *below - (4.0 * *centre))) +
           (6.0 * ceres::exp(*centre));
    return true;
  };
  const int64_t stride = side + 2;
  ceres::Problem problem;
  for (int64_t row = 0; row < stride; ++row) {
    for (int64_t column = 0; column < stride; ++column) {
      double* own = u + (row * stride) + column;
      if (std::min(row, column) == 0 || std::max(row, column) > side) {
        problem.AddParameterBlock(own, 1);
        problem.SetParameterBlockConstant(own);
      } else {
        add<1, 1, 1, 1, 1, 1>(problem, residual, own, own - 1, own + 1, own - stride, own + stride);
      }
    }
  }
  return solve(problem, ceres::SPARSE_NORMAL_CHOLESKY, goal);
}
}
