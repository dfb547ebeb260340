// A program written against this release, which uses every public name that it added to the one
// before. It must go on compiling, linking and passing as it is.
#include <torch/torch.h>
#include <torchqn/minimize_batch.h>
#include <torchqn/torchqn.h>

#include <iostream>
#include <sstream>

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

static_assert(static_cast<int>(Sampling::Random) == 0 && static_cast<int>(Sampling::Krylov) == 1);

void options() {
  OPTION(SSBroydenOptions, history_size, nullopt, 3);
  OPTION(SSBroydenOptions, history_dtype, nullopt, torch::kBFloat16);
  OPTION(SampledLBFGSOptions, sampling, Sampling::Random, Sampling::Krylov);
  OPTION(SampledLSR1Options, sampling, Sampling::Random, Sampling::Krylov);
  OPTION(StochasticMLBFGSOptions, initial_scaling, true, false);
  OPTION(BatchOptions, history_size, 10, 3);
  OPTION(BatchOptions, max_iter, nullopt, 3);
  OPTION(BatchOptions, max_eval, nullopt, 3);
  OPTION(BatchOptions, tolerance_grad, nullopt, 0.1);
  OPTION(BatchOptions, tolerance_change, nullopt, 0.1);
  OPTION(BatchOptions, fixed_shapes, false, true);
  OPTION(BatchOptions, progress, false, true);
  OPTION(BatchOptions, max_bytes, int64_t{1} << 32U, 100);
  REQUIRE(!BatchOptions().bounds() && !BatchOptions().callback());
}

void batches() {
  const BatchFunction distances = [](const Tensor& x, at::TensorList data) {
    return (x - (data.empty() ? torch::ones_like(x) : data[0])).square().sum(1);
  };
  const Tensor x0 = torch::zeros({3, 2}, torch::kDouble);
  REQUIRE(minimize_batch(distances, x0).x.allclose(x0 + 1));

  int64_t rounds = 0;
  const BatchResult result =
      minimize_batch(distances, x0, {x0 + 2},
                     BatchOptions()
                         .bounds(Bounds{.lower = nullopt, .upper = 0.5})
                         .callback([&](const BatchResult& /*so_far*/) { ++rounds; }));
  const auto& [x, fun, jac, success, status, nit, nfev] = std::tie(
      result.x, result.fun, result.jac, result.success, result.status, result.nit, result.nfev);
  REQUIRE(x.equal(x0 + 0.5) && fun.eq(4.5).all().item<bool>() && jac.equal(x0 - 3));
  REQUIRE(success.all().item<bool>() && status == std::vector(3, Status::GradientTolerance));
  REQUIRE(nfev.gt(nit).all().item<bool>() && rounds > 0);
  std::ostringstream text;
  text << result;
  REQUIRE(text.str().find("gradient_tolerance") != std::string::npos);
}

}  // namespace

int main() try {
  options();
  batches();
  std::cout << "passed\n";
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
