// A program written against this release, which uses every public name that it added to the one
// before. It must go on compiling, linking and passing as it is.
#include <torch/torch.h>
#include <torchqn/levenberg_marquardt.h>
#include <torchqn/stochastic_gauss_newton.h>

#include <iostream>

#define REQUIRE(condition) require(condition, #condition)

// An option has this default, and gives back what its chainable setter was given.
#define OPTION(Options, name, usual, other) \
  REQUIRE(Options().name() == (usual) && Options().name(other).name() == (other))

namespace {

using namespace torchqn;
using std::nullopt;
using torch::Tensor;

void require(bool holds, const char* condition) {
  if (!holds) {
    throw std::logic_error(condition);
  }
}

static_assert(static_cast<int>(JacobianMethod::OnePass) == 0 &&
              static_cast<int>(JacobianMethod::Columns) == 1 &&
              static_cast<int>(JacobianMethod::Rows) == 2 &&
              static_cast<int>(JacobianMethod::Unused) == 3);

void options() {
  OPTION(LevenbergMarquardtOptions, initial_damping, nullopt, 0.1);
  OPTION(LevenbergMarquardtOptions, corrections, 10, 3);
  OPTION(LevenbergMarquardtOptions, scaling, nullopt, true);
  OPTION(LevenbergMarquardtOptions, max_iter, 20, 3);
  OPTION(LevenbergMarquardtOptions, max_dense_bytes, int64_t{1} << 32U, 100);
  OPTION(StochasticGaussNewtonOptions, lr, 0.3, 0.1);
  OPTION(StochasticGaussNewtonOptions, momentum, 0.9, 0.5);
  OPTION(StochasticGaussNewtonOptions, damping, 0.1, 0.5);
  OPTION(StochasticGaussNewtonOptions, max_step, 0.3, 1.0);
  OPTION(StochasticGaussNewtonOptions, max_dense_bytes, int64_t{1} << 32U, 100);
}

void fits() {
  const Tensor data = torch::tensor({1.0, 2.0, 3.0, 6.0}, torch::kDouble);
  const Tensor mean = torch::zeros({1}, torch::kDouble).requires_grad_();
  LevenbergMarquardt optimizer({mean}, LevenbergMarquardtOptions().max_iter(100));
  optimizer.step([&] { return mean - data; });
  REQUIRE(optimizer.report().converged && std::abs(mean.item<double>() - 3) < 1e-6);
  REQUIRE(std::abs(optimizer.covariance().item<double>() - (14.0 / 12)) < 1e-6);
  REQUIRE(optimizer.jacobian_methods().size() == 1);

  torch::manual_seed(0);
  torch::nn::Linear layer(2, 1);
  const Tensor x = torch::randn({16, 2});
  const auto loss = [&] { return torch::mse_loss(layer(x), x.slice(1, 0, 1)); };
  StochasticGaussNewton stochastic(layer->parameters());
  for (int step = 0; step < 100; ++step) {
    stochastic.step(loss);
  }
  REQUIRE(loss().item<double>() < 1e-6);
  REQUIRE(stochastic.jacobian_methods() == std::vector(2, JacobianMethod::OnePass));
}

}  // namespace

int main() try {
  options();
  fits();
  std::cout << "passed\n";
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
