// The C++ side of benchmarks/iteration.py, which describes the method. With no arguments it lists
// its solvers; with `solver n m bytes iterations threads` it prints seconds and peak bytes.
#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <torch/optim/lbfgs.h>
#include <torchqn/lbfgs.h>

#include <algorithm>
#include <chrono>
#include <fstream>
#include <iostream>
#include <numeric>

#include "lbfgspp.h"

namespace {

using Clock = std::chrono::steady_clock;

struct Quadratic {
  Quadratic(int64_t size, at::ScalarType dtype)
      : curvatures(at::logspace(3, 9, size, 10, dtype)),
        x(curvatures.rsqrt() * 1e3),
        gradient(at::ones_like(x)) {}

  template <class Body>
  auto timed(const Body& body) {
    gaps.push_back(std::chrono::duration<double>(Clock::now() - left).count());
    auto loss = body();
    left = Clock::now();
    return loss;
  }

  at::Tensor closure() {
    return timed([&] {
      const at::Tensor values = x.detach();
      x.mutable_grad() = at::mul_out(gradient, curvatures, values);
      return gradient.dot(values) / 2;
    });
  }

  /// On the calling thread, as LBFGS++ is, so that its vectors stay in that core's cache.
  template <class T>
  T evaluate(const T* values, T* slopes) {
    return timed([&] {
      const T* weights = curvatures.const_data_ptr<T>();
      std::transform(weights, weights + x.numel(), values, slopes, std::multiplies());
      return static_cast<T>(std::inner_product(slopes, slopes + x.numel(), values, 0.0) / 2);
    });
  }

  [[nodiscard]] double seconds(int64_t history, int64_t iterations) const {
    const int64_t steady = iterations - history - 2;
    return steady < 5 ? std::nan("")
                      : at::tensor(gaps, at::kDouble).slice(0, -steady).median().item<double>();
  }

  at::Tensor curvatures;
  at::Tensor x;
  at::Tensor gradient;
  std::vector<double> gaps;
  Clock::time_point left;
};

double status_bytes(const std::string& field) {
  std::ifstream status("/proc/self/status");
  double kilobytes = std::nan("");
  for (std::string word; status >> word;) {
    if (word == field) {
      status >> kilobytes;
    }
  }
  return 1024 * kilobytes;
}

int64_t solve(const std::string& solver, Quadratic& problem, int history, int iterations) {
  const auto limit = [&](auto options) {
    return options.history_size(history)
        .max_iter(iterations)
        .max_eval(1000000)
        .tolerance_grad(0)
        .tolerance_change(0);
  };
  const std::vector<at::Tensor> params = {problem.x.requires_grad_()};
  if (solver == "torchqn, C++") {
    torchqn::LBFGS optimizer(params, limit(torchqn::LBFGSOptions()));
    optimizer.step([&] { return problem.closure(); });
    return optimizer.report().iterations;
  }
#ifdef HAS_LBFGSPP
  if (solver == "LBFGS++") {
    const auto run = [&]<class T>(T) {
      return run_lbfgspp<T>([&](const T* x, T* gradient) { return problem.evaluate(x, gradient); },
                            problem.x.const_data_ptr<T>(), problem.x.numel(), history, iterations);
    };
    return problem.x.scalar_type() == at::kFloat ? run(float{}) : run(double{});
  }
#endif
  torch::optim::LBFGS optimizer(params,
                                limit(torch::optim::LBFGSOptions().line_search_fn("strong_wolfe")));
  optimizer.step([&] { return problem.closure(); });
  return dynamic_cast<torch::optim::LBFGSParamState&>(*optimizer.state().begin()->second).n_iter();
}

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> words(argv + 1, argv + argc);
  if (words.size() != 6) {
    std::cout << "torchqn, C++\ntorch::optim\n";
#ifdef HAS_LBFGSPP
    std::cout << "LBFGS++\n";
#endif
    return 0;
  }
  at::set_num_threads(std::stoi(words[5]));
  const at::ScalarType dtype = words[3] == "4" ? at::kFloat : at::kDouble;
  // A small run first, so that the pages of the libraries' code do not count as memory.
  Quadratic warm_up(100, dtype);
  solve(words[0], warm_up, 3, 10);
  Quadratic problem(std::stoll(words[1]), dtype);
  std::ofstream("/proc/self/clear_refs") << "5";
  const double before = status_bytes("VmRSS:");
  const int64_t iterations = solve(words[0], problem, std::stoi(words[2]), std::stoi(words[4]));
  std::cout << problem.seconds(std::stoi(words[2]), iterations) << ' '
            << status_bytes("VmHWM:") - before << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
