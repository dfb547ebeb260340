// Trains 17-4-1 networks on the three MONK problems (Thrun et al. 1991) with LBFGS and MLBFGS.
//
// Give it the folder with monks-1.train and the like. Without one it draws training sets of the
// same sizes from the problems' rules.
#include <algorithm>
#include <fstream>
#include <iomanip>
#include <iostream>
#include <random>
#include <sstream>

#include "support.h"

namespace {

constexpr std::array kValueCounts = {3, 3, 2, 3, 4, 2};

struct Robot {
  int label;
  std::array<int, kValueCounts.size()> attributes;
};
using Robots = std::vector<Robot>;

Robots read_robots(const std::filesystem::path& path) {
  std::ifstream file(path);
  TORCH_CHECK(file && !std::filesystem::is_directory(path), path.string(),
              ": cannot open the file");
  std::ostringstream content;
  content << file.rdbuf();
  std::string text = content.str();
  // Editors add a byte-order mark and end lines in their own ways.
  text.erase(0, text.starts_with("\xEF\xBB\xBF") ? 3 : 0);
  std::istringstream lines(text);
  const char line_end = text.find('\n') == std::string::npos ? '\r' : '\n';
  Robots robots;
  int number = 1;
  for (std::string line; std::getline(lines, line, line_end); ++number) {
    std::istringstream fields(line.substr(0, line.find('#')));
    if ((fields >> std::ws).eof()) {
      continue;
    }
    Robot& robot = robots.emplace_back();
    bool is_valid = fields >> robot.label && (robot.label == 0 || robot.label == 1);
    for (size_t i = 0; i < kValueCounts.size(); ++i) {
      int& value = robot.attributes[i];
      is_valid = is_valid && fields >> value && value >= 1 && value <= kValueCounts[i];
    }
    TORCH_CHECK(is_valid, path.string(), ", line ", number,
                ": expected UTF-8 text with a class of 0 or 1, then six attributes of up to 3, 3, "
                "2, 3, 4 and 2");
  }
  TORCH_CHECK(!robots.empty(), path.string(), ": no rows");
  return robots;
}

Robots all_robots(int problem) {
  Robots robots(432);
  for (int index = 0; index < std::ssize(robots); ++index) {
    auto& a = robots[index].attributes;
    for (int i = 0, rest = index; i < std::ssize(a); rest /= kValueCounts[i++]) {
      a[i] = 1 + (rest % kValueCounts[i]);
    }
    const std::array rules = {a[0] == a[1] || a[4] == 1, std::ranges::count(a, 1) == 2,
                              (a[4] == 3 && a[3] == 1) || (a[4] != 4 && a[1] != 3)};
    robots[index].label = rules[problem - 1] ? 1 : 0;
  }
  return robots;
}

Robots draw_training_set(int problem) {
  Robots robots = all_robots(problem);
  std::ranges::shuffle(robots, std::mt19937(problem));
  robots.resize(std::array{124, 169, 122}[problem - 1]);
  // The third problem has 5% of its labels wrong.
  for (int i = 0; problem == 3 && i < 6; ++i) {
    robots[i].label = 1 - robots[i].label;
  }
  return robots;
}

struct Data {
  Data(const Robots& robots, torch::Device device)
      : inputs(torch::zeros({std::ssize(robots), 17}, torch::kDouble)),
        targets(torch::zeros({std::ssize(robots), 1}, torch::kDouble)) {
    for (int64_t row = 0; row < std::ssize(robots); ++row) {
      targets[row] = robots[row].label;
      for (int i = 0, first = 0; i < std::ssize(kValueCounts); first += kValueCounts[i++]) {
        inputs[row][first + robots[row].attributes[i] - 1] = 1;
      }
    }
    inputs = inputs.to(device);
    targets = targets.to(device);
  }

  torch::Tensor inputs;
  torch::Tensor targets;
};

template <class Optimizer>
void train(int problem, const Data& training, const Data& test) {
  constexpr int kSeeds = 5;
  const auto options = typename Optimizer::Options().max_iter(2000);
  std::vector<std::array<double, 3>> results;
  for (int seed = 0; seed < kSeeds; ++seed) {
    torch::manual_seed(seed);
    torch::nn::Sequential network(torch::nn::Linear(17, 4), torch::nn::Sigmoid(),
                                  torch::nn::Linear(4, 1), torch::nn::Sigmoid());
    network->to(training.inputs.device(), torch::kDouble);
    Optimizer optimizer(network->parameters(), options);
    optimizer.step([&] {
      const torch::Tensor weights = torch::nn::utils::parameters_to_vector(network->parameters());
      return torch::mse_loss(network->forward(training.inputs), training.targets) +
             (1e-4 * weights.dot(weights));
    });
    const torch::Tensor is_right = network->forward(test.inputs).round() == test.targets;
    results.push_back({optimizer.report().loss,
                       100 * is_right.to(torch::kDouble).mean().item<double>(),
                       static_cast<double>(optimizer.report().evaluations)});
  }
  std::ranges::sort(results);
  const auto [loss, accuracy, evaluations] = results[kSeeds / 2];
  std::cout << std::setw(9) << problem << std::setw(11) << options.optimizer_name() << std::setw(13)
            << loss << std::setw(17) << accuracy << static_cast<int64_t>(evaluations) << '\n'
            << std::flush;
}

void example(std::span<char*> words) {
  const examples::Arguments arguments(words, {{"device", "cpu"}}, "monk [folder]");
  torch::set_num_threads(1);
  std::cout << std::left << std::setprecision(4)
            << "problem  optimizer  median loss  test accuracy %  evaluations\n";
  for (int problem = 1; problem <= 3; ++problem) {
    const auto robots = [&](const char* suffix, Robots (*from_rules)(int)) {
      return arguments.words().empty() ? from_rules(problem)
                                       : read_robots(std::filesystem::path(arguments.words()[0]) /
                                                     c10::str("monks-", problem, suffix));
    };
    const Data training(robots(".train", draw_training_set), arguments.device());
    const Data test(robots(".test", all_robots), arguments.device());
    train<torchqn::LBFGS>(problem, training, test);
    train<torchqn::MLBFGS>(problem, training, test);
  }
}

}  // namespace

int main(int argc, char** argv) { return examples::run(example, argc, argv); }
