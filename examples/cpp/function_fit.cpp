// Fits 1 + (x + 2x^2) sin(-x^2) on [-4, 4] with a 1-7-1 tanh network, as in Miletić (2021).
#include <iostream>

#include "support.h"

namespace {

template <class Optimizer>
examples::Trace fit(const examples::Arguments& arguments, typename Optimizer::Options options) {
  const torch::Tensor x =
      ((torch::arange(400, torch::kDouble).unsqueeze(1) * 0.02) - 4).to(arguments.device());
  const torch::Tensor y = 1 + ((x + (2 * x.square())) * torch::sin(-x.square()));
  const torch::Tensor inputs = x / 4;
  const torch::Tensor targets = (2 * (y - y.min()) / (y.max() - y.min())) - 1;

  torch::manual_seed(arguments.count("seed"));
  torch::nn::Sequential network = examples::tanh_network({1, 7, 1});
  for (const torch::Tensor& weight : network->parameters()) {
    torch::nn::init::uniform_(weight, -0.5, 0.5);
  }
  network->to(arguments.device(), torch::kDouble);

  examples::Trace trace = {.name = options.optimizer_name()};
  Optimizer optimizer(network->parameters(), options.max_iter(arguments.count("iterations"))
                                                 .tolerance_grad(0)
                                                 .tolerance_change(0)
                                                 .callback(trace.recorder()));
  optimizer.step([&] { return torch::mse_loss(network->forward(inputs), targets) / 2; });
  std::cerr << trace.name << ": " << optimizer.report().status << '\n';
  return trace;
}

void example(std::span<char*> words) {
  const examples::Arguments arguments(words,
                                      {{"device", "cpu"},
                                       {"iterations", "2000"},
                                       {"seed", "1"},
                                       {"plot", "plots/function_fit.svg"}},
                                      "function_fit");
  torch::set_num_threads(1);
  examples::show({fit<torchqn::BFGS>(arguments, torchqn::BFGSOptions().shrink(false)),
                  fit<torchqn::NAQ>(arguments, torchqn::NAQOptions().shrink(false)),
                  fit<torchqn::LBFGS>(arguments, torchqn::LBFGSOptions().history_size(5)),
                  fit<torchqn::SampledLBFGS>(
                      arguments, torchqn::SampledLBFGSOptions().history_size(5).radius(0.1)),
                  fit<torchqn::SampledLSR1>(
                      arguments, torchqn::SampledLSR1Options().history_size(5).radius(0.1))},
                 arguments.text("plot"));
}

}  // namespace

int main(int argc, char** argv) { return examples::run(example, argc, argv); }
