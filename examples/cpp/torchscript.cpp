// Loads a TorchScript model from one input to one output, trains it to fit sin(3x), and saves it.
// examples/python/export_torchscript.py writes such a model.
#include <torch/csrc/jit/serialization/import.h>

#include <iostream>

#include "support.h"

namespace {

void example(std::span<char*> words) {
  const std::string usage = "torchscript <model.pt> <trained.pt>";
  const examples::Arguments arguments(words, {{"device", "cpu"}}, usage);
  TORCH_CHECK(arguments.words().size() == 2, "usage: ", usage);
  torch::jit::Module model;
  try {
    model = torch::jit::load(arguments.words()[0], arguments.device());
  } catch (const c10::Error& error) {
    TORCH_CHECK(false, arguments.words()[0], ": cannot load a TorchScript model: ", error.msg());
  }

  std::vector<torch::Tensor> parameters;
  for (const torch::Tensor& parameter : model.parameters()) {
    parameters.push_back(parameter);
  }
  TORCH_CHECK(!parameters.empty(), arguments.words()[0], ": the model has no parameters");
  const torch::Tensor x = torch::linspace(-1, 1, 200, parameters[0].options()).unsqueeze(1);
  const torch::Tensor y = torch::sin(3 * x);

  torchqn::LBFGS optimizer(parameters, torchqn::LBFGSOptions().max_iter(50));
  for (int step = 0; step < 6 && !optimizer.report().converged; ++step) {
    optimizer.step([&] { return torch::mse_loss(model.forward({x}).toTensor(), y); });
    std::cout << optimizer.report() << '\n';
  }
  model.save(arguments.words()[1]);
  std::cout << "Saved " << arguments.words()[1] << '\n';
}

}  // namespace

int main(int argc, char** argv) { return examples::run(example, argc, argv); }
