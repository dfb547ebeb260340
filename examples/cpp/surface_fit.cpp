// Fits sin(5x) cos(3y + 2x^2) with a feed-forward network, by LevenbergMarquardt and by LBFGS.
#include <iostream>

#include "support.h"

namespace {

torch::Tensor surface(const torch::Tensor& points) {
  const torch::Tensor x = points.slice(1, 0, 1);
  return torch::sin(5 * x) * torch::cos((3 * points.slice(1, 1)) + (2 * x.square()));
}

template <class Optimizer>
void fit(const examples::Arguments& arguments) {
  torch::manual_seed(0);
  torch::nn::Sequential network = examples::tanh_network({2, 20, 20, 1});
  network->to(arguments.device(), torch::kDouble);
  const torch::Tensor points =
      ((2 * torch::rand({1600, 2}, torch::kDouble)) - 1).to(arguments.device());
  const auto loss_on = [&](const torch::Tensor& inputs) {
    return torch::mse_loss(network->forward(inputs), surface(inputs));
  };

  typename Optimizer::Options options;
  Optimizer optimizer(
      network->parameters(),
      options.max_iter(arguments.count("evaluations")).max_eval(arguments.count("evaluations")));
  // LevenbergMarquardt reads the residuals from the graph, so the closure must not call backward().
  optimizer.step([&] { return loss_on(points.slice(0, 0, 800)); });
  std::cout << options.optimizer_name() << ": loss " << optimizer.report().loss
            << ", on unseen points " << loss_on(points.slice(0, 800)).template item<double>()
            << '\n';
}

void example(std::span<char*> words) {
  const examples::Arguments arguments(words, {{"device", "cpu"}, {"evaluations", "300"}},
                                      "surface_fit");
  fit<torchqn::LBFGS>(arguments);
  fit<torchqn::LevenbergMarquardt>(arguments);
}

}  // namespace

int main(int argc, char** argv) { return examples::run(example, argc, argv); }
