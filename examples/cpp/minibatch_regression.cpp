// Trains a feed-forward network on a stream of minibatches, with StochasticGaussNewton.
#include <iostream>

#include "support.h"

namespace {

torch::Tensor wave_and_bump(const torch::Tensor& points) {
  const std::vector<torch::Tensor> x = points.split(1, /*dim=*/1);
  return torch::sin(3 * x[0] * x[1]) + (x[0] * torch::exp(-2 * (x[2] - x[3]).square()));
}

void example(std::span<char*> words) {
  const examples::Arguments arguments(words, {{"device", "cpu"}, {"steps", "300"}},
                                      "minibatch_regression");
  torch::manual_seed(0);
  torch::nn::Sequential network = examples::tanh_network({4, 64, 64, 1});
  network->to(arguments.device());
  const auto loss_on_new_points = [&](int64_t count) {
    const torch::Tensor points = ((2 * torch::rand({count, 4})) - 1).to(arguments.device());
    return torch::mse_loss(network->forward(points), wave_and_bump(points));
  };

  torchqn::StochasticGaussNewton optimizer(network->parameters());
  torch::optim::OptimizerOptions& options = optimizer.param_groups()[0].options();
  const double first_rate = options.get_lr();
  const int64_t steps = arguments.count("steps");
  for (int64_t left = steps; left > 0; --left) {
    options.set_lr(first_rate * static_cast<double>(left) / static_cast<double>(steps));
    // The optimizer reads the residuals from the graph, so the closure must not call backward().
    optimizer.step([&] { return loss_on_new_points(256); });
  }
  std::cout << "error on unseen points " << loss_on_new_points(10000).sqrt().item<double>() << '\n';
}

}  // namespace

int main(int argc, char** argv) { return examples::run(example, argc, argv); }
