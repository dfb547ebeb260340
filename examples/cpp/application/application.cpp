// Fits a small network to a curve, and prints the fit and its error at other points.
// <torch/torch.h> works too, but takes longer to compile.
#include <torch/nn/modules/linear.h>
#include <torchqn/levenberg_marquardt.h>

#include <iostream>

namespace {

torch::Tensor curve(const torch::Tensor& x) { return torch::sin(6 * x) * torch::exp(-x.square()); }

struct Network : torch::nn::Module {
  torch::nn::Linear hidden = register_module("hidden", torch::nn::Linear(1, 20));
  torch::nn::Linear output = register_module("output", torch::nn::Linear(20, 1));

  torch::Tensor forward(const torch::Tensor& x) { return output(torch::tanh(hidden(x))); }
};

}  // namespace

int main() {
  at::manual_seed(0);
  Network network;
  network.to(torch::kDouble);
  const torch::Tensor x = torch::linspace(-1, 1, 50, torch::kDouble).unsqueeze(1);

  torchqn::LevenbergMarquardt optimizer(network.parameters(),
                                        torchqn::LevenbergMarquardtOptions().max_iter(200));
  // The closure returns the loss, and does not call backward().
  optimizer.step([&] { return torch::mse_loss(network.forward(x), curve(x)); });
  std::cout << optimizer.report() << '\n';

  const torch::Tensor unseen = torch::linspace(-1, 1, 301, torch::kDouble).unsqueeze(1);
  for (const torch::Tensor& point : unseen.unbind()) {
    const torch::Tensor fit = network.forward(point);
    std::cout << point.item<double>() << ' ' << fit.item<double>() << ' '
              << (fit - curve(point)).item<double>() << '\n';
  }
}
