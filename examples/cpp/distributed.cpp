// Trains one network on several ranks, each a process with its own share of the data, and compares
// the result with that of one process on all of it.
#include <sys/wait.h>
#include <unistd.h>

#include <iostream>
#include <torch/csrc/distributed/c10d/FileStore.hpp>

#include "store_backend.h"
#include "support.h"

namespace {

/// Returns the trained parameters.
torch::Tensor train(torchqn::LBFGSOptions options, torch::Device device, int64_t rank,
                    int64_t ranks, int64_t rows) {
  torch::manual_seed(0);
  torch::nn::Sequential network = examples::tanh_network({2, 8, 1});
  network->to(device, torch::kDouble);
  const torch::Tensor x = torch::randn({rows, 2}, torch::kDouble).chunk(ranks)[rank].to(device);
  const torch::Tensor y = x.sin().prod(1, /*keepdim=*/true);

  torchqn::LBFGS optimizer(network->parameters(), options.max_iter(20));
  optimizer.step([&] { return torch::mse_loss(network->forward(x), y); });
  std::cout << c10::str("rank ", rank, " of ", ranks, ": ", optimizer.report(), '\n') << std::flush;
  return torch::nn::utils::parameters_to_vector(network->parameters());
}

void example(std::span<char*> words) {
  const examples::Arguments arguments(words, {{"device", "cpu"}, {"ranks", "2"}}, "distributed");
  const auto ranks = static_cast<int>(arguments.count("ranks"));
  const auto meeting_place =
      std::filesystem::temp_directory_path() / c10::str("torchqn-ranks-", getpid());
  // The first process ends up as rank 0, once it has started the others.
  int rank = ranks - 1;
  while (rank > 0 && fork() != 0) {
    --rank;
  }
  torch::set_num_threads(1);

  const auto store = c10::make_intrusive<c10d::FileStore>(meeting_place.string(), ranks);
  store->setTimeout(std::chrono::seconds(60));
  const auto group = c10::make_intrusive<examples::StoreBackend>(store, rank, ranks);
  const int64_t rows = int64_t{100} * ranks;
  const torch::Tensor together =
      train(torchqn::LBFGSOptions().process_group(group), arguments.device(), rank, ranks, rows);
  if (rank == 0) {
    for (int status = 0; wait(&status) > 0;) {
      TORCH_CHECK(status == 0, "another rank failed");
    }
    const torch::Tensor alone = train({}, arguments.device(), 0, 1, rows);
    std::cout << "largest difference from one process: "
              << (together - alone).abs().max().item<double>() << '\n';
  }
}

}  // namespace

int main(int argc, char** argv) { return examples::run(example, argc, argv); }
