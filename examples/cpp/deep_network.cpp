// The main methods beside full-batch SGD and Adam, on a deep classifier of three interleaved
// spirals. Each gets the same number of evaluations, and each with a fixed step the best of three
// rates.
#include <iostream>
#include <numbers>

#include "support.h"

namespace {

struct Spirals {
  explicit Spirals(torch::Device device) {
    constexpr int64_t kPoints = 900;
    torch::manual_seed(0);
    const torch::Tensor classes = torch::arange(kPoints) % 3;
    const torch::Tensor radii = torch::rand({kPoints}).sqrt();
    const torch::Tensor angles = (2 * std::numbers::pi * ((1.5 * radii) + (classes / 3.0))) +
                                 (0.2 * torch::randn({kPoints}));
    inputs = (2 * radii * torch::stack({angles.cos(), angles.sin()})).t().to(device);
    labels = classes.to(device);
    network = examples::tanh_network({2, 32, 32, 32, 32, 3});
    network->to(device);
  }

  torch::Tensor loss() {
    const torch::Tensor weights = torch::nn::utils::parameters_to_vector(network->parameters());
    return torch::nn::functional::cross_entropy(network->forward(inputs), labels) +
           (1e-5 * weights.dot(weights));
  }

  torch::Tensor inputs;
  torch::Tensor labels;
  torch::nn::Sequential network;
};

template <class Optimizer>
examples::Trace quasi_newton(const examples::Arguments& arguments,
                             typename Optimizer::Options options = {}, const char* variant = "") {
  Spirals spirals(arguments.device());
  examples::Trace trace = {.name = c10::str(options.optimizer_name(), variant)};
  std::cerr << trace.name << '\n';
  const int64_t budget = arguments.count("evaluations");
  Optimizer optimizer(spirals.network->parameters(),
                      options.max_iter(budget).max_eval(budget).callback(trace.recorder()));
  optimizer.step([&] { return spirals.loss(); });
  return trace;
}

template <class Optimizer, class Options>
examples::Trace first_order(const examples::Arguments& arguments, const char* name, Options options,
                            std::array<double, 3> rates) {
  examples::Trace best;
  for (const double rate : rates) {
    std::cerr << name << ", lr " << rate << '\n';
    Spirals spirals(arguments.device());
    Optimizer optimizer(spirals.network->parameters(), options.lr(rate));
    examples::Trace trace = {.name = c10::str(name, ", lr ", rate)};
    double lowest = std::numeric_limits<double>::infinity();
    for (int64_t evaluation = 1; evaluation <= arguments.count("evaluations"); ++evaluation) {
      optimizer.zero_grad();
      const torch::Tensor loss = spirals.loss();
      loss.backward();
      optimizer.step();
      lowest = std::min(lowest, loss.item<double>());
      trace.add(evaluation, lowest);
    }
    if (best.losses.empty() || lowest < best.losses.back()) {
      best = trace;
    }
  }
  return best;
}

void example(std::span<char*> words) {
  const examples::Arguments arguments(
      words, {{"device", "cpu"}, {"evaluations", "1000"}, {"plot", "plots/deep_network.svg"}},
      "deep_network");
  using torchqn::Pairs;
  std::cout << "The loss starts at " << Spirals(arguments.device()).loss().item<double>() << '\n';
  examples::show(
      {first_order<torch::optim::SGD>(arguments, "SGD", torch::optim::SGDOptions(1).momentum(0.9),
                                      {0.03, 0.1, 0.3}),
       first_order<torch::optim::Adam>(arguments, "Adam", torch::optim::AdamOptions(),
                                       {0.003, 0.01, 0.03}),
       first_order<torchqn::StochasticMLBFGS>(
           arguments, "StochasticMLBFGS", torchqn::StochasticMLBFGSOptions(), {0.01, 0.03, 0.1}),
       quasi_newton<torchqn::LBFGS>(arguments),
       quasi_newton<torchqn::LBFGS>(
           arguments, torchqn::LBFGSOptions().line_search_fn(torchqn::LineSearch::Adaptive),
           ", adaptive step"),
       quasi_newton<torchqn::MLBFGS>(arguments),
       quasi_newton<torchqn::NAQ>(arguments, torchqn::NAQOptions().history_size(100)),
       quasi_newton<torchqn::LSR1>(arguments), quasi_newton<torchqn::NonlinearCG>(arguments),
       quasi_newton<torchqn::SampledLBFGS>(arguments),
       quasi_newton<torchqn::SampledLSR1>(arguments),
       quasi_newton<torchqn::SampledLBFGS>(
           arguments, torchqn::SampledLBFGSOptions().pairs(Pairs::Hvp), ", Option II"),
       quasi_newton<torchqn::SampledLSR1>(
           arguments, torchqn::SampledLSR1Options().pairs(Pairs::Hvp), ", Option II")},
      arguments.text("plot"));
}

}  // namespace

int main(int argc, char** argv) { return examples::run(example, argc, argv); }
