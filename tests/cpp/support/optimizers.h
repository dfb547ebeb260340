#pragma once

#include <ATen/ATen.h>
#include <torch/csrc/autograd/generated/variable_factories.h>
#include <torch/serialize/archive.h>
#include <torchqn/torchqn.h>

#include <functional>
#include <memory>
#include <sstream>

namespace torchqn::test {

using at::Tensor;
using Tensors = std::vector<Tensor>;

/// One row of the grid that the tests run over.
struct Recipe {
  std::string name;
  std::function<std::unique_ptr<Optimizer>(const Tensors&)> make;
  /// The first saved format that could hold it.
  int first_format = 1;

  friend std::ostream& operator<<(std::ostream& stream, const Recipe& recipe) {
    return stream << recipe.name;
  }
};

template <class Kind>
Recipe recipe(const std::string& variant = "", const typename Kind::Options& options = {},
              int first_format = 1) {
  return {options.optimizer_name() + variant,
          [options](const Tensors& params) { return std::make_unique<Kind>(params, options); },
          first_format};
}

inline std::vector<Recipe> all_recipes() {
  return {
      recipe<LBFGS>("", LBFGSOptions().history_size(3)),
      recipe<LBFGS>("Bounded",
                    LBFGSOptions().history_size(3).bounds(Bounds{.lower = -5.0, .upper = 5.0})),
      recipe<LBFGS>("Narrow",
                    LBFGSOptions().history_size(3).history_dtype(at::kBFloat16).damping(true)),
      recipe<LBFGS>(
          "Adaptive",
          LBFGSOptions().history_size(3).line_search_fn(LineSearch::Adaptive).pairs(Pairs::Hvp)),
      recipe<LBFGS>(
          "Fixed",
          LBFGSOptions().history_size(3).line_search_fn(LineSearch::Fixed).weight_decay(1e-9)),
      recipe<MLBFGS>(),
      recipe<StochasticMLBFGS>(
          "", StochasticMLBFGSOptions().lr(0.03).update_period(2).beta(0.5).momentum(0.5)),
      recipe<NAQ>(),
      recipe<SampledLBFGS>(),
      recipe<SampledLSR1>("", SampledLSR1Options().pairs(Pairs::Hvp)),
      recipe<SampledLSR1>("Krylov", SampledLSR1Options().history_size(3).sampling(Sampling::Krylov),
                          /*first_format=*/2),
      recipe<BFGS>(),
      recipe<SSBroyden>(),
      recipe<SSBroyden>("Limited", SSBroydenOptions().history_size(2), /*first_format=*/2),
      recipe<LevenbergMarquardt>("", {}, /*first_format=*/3),
      recipe<StochasticGaussNewton>("", {}, /*first_format=*/3),
      recipe<SR1>(),
      recipe<LSR1>(),
      recipe<NonlinearCG>("", NonlinearCGOptions().restart(Restart::powell())),
      recipe<Newton>("", NewtonOptions().hvp(Hvp::FiniteDifference)),
      recipe<GradientDescent>("", GradientDescentOptions().momentum(0.5).nesterov(true))};
}

inline Tensor rosenbrock(const Tensor& x) {
  return (100 * (x[1] - x[0].square()).square()) + (1 - x[0]).square();
}
inline Tensor rosenbrock_start() {
  return torch::tensor({-1.2, 1.0}, at::kDouble).requires_grad_();
}

/// A convex problem, not quadratic, over two tensors, with its minimum where all values are 1.
struct Bowl {
  explicit Bowl(at::Device device = at::kCPU, at::ScalarType dtype = at::kDouble)
      : weights(at::linspace(0.3, 3, 6, at::kDouble).to(device, dtype)),
        params({at::zeros({2, 2}, dtype).to(device).requires_grad_(),
                at::zeros({2}, dtype).to(device).requires_grad_()}) {}

  [[nodiscard]] Tensor values() const { return at::cat({params[0].flatten(), params[1]}); }
  [[nodiscard]] Tensor loss() const {
    const Tensor error = values() - 1;
    return (weights * (error.square() + 1).sqrt()).sum() + ((weights * error.square()).sum() / 2) +
           (error.sum().square() / 20);
  }

  void train(Optimizer& optimizer, int steps) const {
    for (int step = 0; step < steps; ++step) {
      optimizer.zero_grad();
      optimizer.step([&] { return loss(); });
    }
  }

  void take_values_of(const Bowl& other) const {
    for (size_t i = 0; i < params.size(); ++i) {
      params[i].detach().copy_(other.params[i].detach());
    }
  }

  Tensor weights;
  Tensors params;
};

/// Sets max_iter, if the optimizer has it.
inline void limit_iterations(Optimizer& optimizer, int64_t iterations) {
  auto& options = dynamic_cast<detail::OptionTable&>(optimizer.param_groups()[0].options());
  if (const detail::Option* option = options.find("max_iter")) {
    options.assign(option - options.table().data(), iterations);
  }
}

inline std::string saved_bytes(const torch::optim::Optimizer& optimizer) {
  torch::serialize::OutputArchive archive;
  archive << optimizer;
  std::ostringstream stream;
  archive.save_to(stream);
  return stream.str();
}

inline void load_bytes(torch::optim::Optimizer& optimizer, const std::string& bytes) {
  torch::serialize::InputArchive archive;
  archive.load_from(bytes.data(), bytes.size(), at::kCPU);
  archive >> optimizer;
}

}  // namespace torchqn::test
