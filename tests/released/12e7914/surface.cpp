// A program written against this release, which uses every documented name that it added to the
// one before. It must go on compiling, linking and passing as it is.
#include <torch/torch.h>
#include <torchqn/torchqn.h>

#include <iostream>

#define REQUIRE(condition) require(condition, #condition)

// An option has this default, and gives back what its chainable setter was given.
#define OPTION(Options, name, usual, other) \
  REQUIRE(Options().name() == (usual) && Options().name(other).name() == (other))

namespace {

using namespace torchqn;
using torch::Tensor;

void require(bool holds, const char* condition) {
  if (!holds) {
    throw std::logic_error(condition);
  }
}

static_assert(static_cast<int>(JacobianMethod::Products) == 4);

void options() {
  OPTION(BFGSOptions, shrink, true, false);
  OPTION(NAQOptions, shrink, true, false);
  OPTION(LevenbergMarquardtOptions, solver, Solver::Auto, Solver::Dense);
  OPTION(LevenbergMarquardtOptions, solver, Solver::Auto, Solver::LowRank);
  OPTION(BatchOptions, method, BatchMethod::LBFGS, BatchMethod::LevenbergMarquardt);
  REQUIRE(!LevenbergMarquardtOptions().progress(false).bounds());
}

void fits() {
  const Tensor data = torch::tensor({1.0, 2.0, 3.0, 6.0}, torch::kDouble);
  const Tensor mean = torch::zeros({1}, torch::kDouble).requires_grad_();
  LevenbergMarquardt optimizer(
      {mean}, LevenbergMarquardtOptions().bounds(Bounds{.lower = -1.0, .upper = 5.0}));
  optimizer.step([&] { return mean - data; });
  REQUIRE(optimizer.report().converged && std::abs(mean.item<double>() - 3) < 1e-6);
  REQUIRE(std::abs(optimizer.covariance(/*absolute_sigma=*/true).item<double>() - 0.25) < 1e-6);

  const BatchResult result =
      minimize_batch([](const Tensor& x, at::TensorList own) { return x - own[0]; },
                     torch::zeros({2, 1}, torch::kDouble), {torch::stack({data, 2 * data})},
                     BatchOptions().method(BatchMethod::LevenbergMarquardt));
  REQUIRE(result.x.flatten().allclose(torch::tensor({3.0, 6.0}, torch::kDouble)));
  REQUIRE(std::abs(result.covariance()[0].item<double>() - (14.0 / 12)) < 1e-6);
  REQUIRE(std::abs(result.covariance(/*absolute_sigma=*/true)[1].item<double>() - 0.25) < 1e-6);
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
