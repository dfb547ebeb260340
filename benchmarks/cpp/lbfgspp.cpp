#include "lbfgspp.h"

#include <LBFGS.h>

template <class T>
int run_lbfgspp(const std::function<T(const T*, T*)>& function, const T* start, int64_t size,
                int history, int iterations) {
  using Vector = Eigen::Matrix<T, Eigen::Dynamic, 1>;
  LBFGSpp::LBFGSParam<T> options;
  options.m = history;
  options.epsilon = 0;
  options.epsilon_rel = 0;
  options.max_iterations = iterations;
  options.linesearch = LBFGSpp::LBFGS_LINESEARCH_BACKTRACKING_STRONG_WOLFE;
  LBFGSpp::LBFGSSolver<T, LBFGSpp::LineSearchNocedalWright> solver(options);
  auto objective = [&](const Vector& x, Vector& gradient) {
    return function(x.data(), gradient.data());
  };
  Vector x = Eigen::Map<const Vector>(start, size);
  T loss = 0;
  return solver.minimize(objective, x, loss);
}

template int run_lbfgspp(const std::function<float(const float*, float*)>&, const float*, int64_t,
                         int, int);
template int run_lbfgspp(const std::function<double(const double*, double*)>&, const double*,
                         int64_t, int, int);
