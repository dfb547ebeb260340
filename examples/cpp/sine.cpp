// Two classes on either side of a sine curve, and a network six layers deep and two units wide
// (Berahas, Jahani and Takáč 2019). Each method gets the same number of gradients and Hessian
// products together, from the same starts.
#include <algorithm>
#include <iomanip>
#include <iostream>

#include "support.h"

namespace {

/// Each layer has six of the 36 weights: a 2 by 2 matrix by rows, and then its bias.
torch::Tensor scores(const torch::Tensor& weights, torch::Tensor points) {
  bool is_first = true;
  for (const torch::Tensor& layer : weights.view({6, 3, 2}).unbind()) {
    points = torch::addmm(layer[2], std::exchange(is_first, false) ? points : points.sigmoid(),
                          layer.slice(0, 0, 2));
  }
  return points;
}

struct Data {
  explicit Data(torch::Device device) : labels((torch::arange(100, device) < 50).to(torch::kLong)) {
    const torch::Tensor t = torch::arange(50, device).to(torch::kDouble).repeat({2}) / 50;
    points = torch::stack({t, (8 * t).sin() + (0.8 * ((2 * labels) - 1).to(torch::kDouble))}, 1);
  }

  torch::Tensor labels;
  torch::Tensor points;
};

struct Runs {
  std::string name;
  std::vector<double> accuracies = {};
  torch::Tensor first_weights = {};
};

template <class Optimizer>
Runs train(const examples::Arguments& arguments, const Data& data,
           typename Optimizer::Options options) {
  const int64_t cost = arguments.count("cost");
  options.max_iter(cost).callback(
      [&](const torchqn::Report& report) { return report.evaluations + report.hvps >= cost; });
  Runs runs = {.name = options.optimizer_name()};
  for (int64_t start = 0; start < arguments.count("starts"); ++start) {
    torch::manual_seed(start);
    const torch::Tensor weights =
        torch::randn({36}, torch::kDouble).to(arguments.device()).requires_grad_();
    Optimizer({weights}, options).step([&] {
      return torch::cross_entropy_loss(scores(weights, data.points), data.labels);
    });
    const torch::Tensor is_right = scores(weights, data.points).argmax(1) == data.labels;
    runs.accuracies.push_back(is_right.to(torch::kDouble).mean().item<double>());
    runs.first_weights = start == 0 ? weights.detach().cpu() : runs.first_weights;
  }
  std::ranges::sort(runs.accuracies);
  return runs;
}

/// 300 pixels wide: the classes as the first run has them, and below, the accuracy of every run.
void draw(std::ostream& svg, const Runs& runs, const Data& data) {
  const auto circle = [&](double x, double y, const char* colour) {
    svg << "<circle r='3' cx='" << x << "' cy='" << y << "' fill='" << colour << "'/>\n";
  };
  constexpr int64_t kCells = 100;
  const torch::Tensor steps = (torch::arange(kCells, torch::kDouble) + 0.5) / kCells;
  const torch::Tensor classes =
      scores(runs.first_weights, torch::cartesian_prod({steps, 2 - (4 * steps)})).argmax(1);
  svg << "<text y='-8'>" << runs.name << "</text><rect width='300' height='300' fill='#cde'/>\n";
  for (int64_t cell = 0; cell < kCells * kCells; ++cell) {
    if (classes[cell].item<int64_t>() == 1) {
      svg << "<path d='M" << 3 * (cell / kCells) << ' ' << 3 * (cell % kCells)
          << "h3v3h-3z' fill='#fcc'/>\n";
    }
  }
  for (int64_t i = 0; i < data.points.size(0); ++i) {
    circle(300 * data.points[i][0].item<double>(), 75 * (2 - data.points[i][1].item<double>()),
           data.labels[i].item<int64_t>() == 1 ? "#b22" : "#25a");
  }
  svg << "<path d='M0 370h300' stroke='black'/><text y='388'>0</text><text x='90' y='388'>accuracy "
         "of each start</text><text x='295' y='388'>1</text>\n";
  for (size_t i = 0; i < runs.accuracies.size(); ++i) {
    circle(300 * runs.accuracies[i],
           315.0 + (50.0 * static_cast<double>(i) / static_cast<double>(runs.accuracies.size())),
           "black");
  }
}

void example(std::span<char*> words) {
  const examples::Arguments arguments(
      words, {{"device", "cpu"}, {"starts", "10"}, {"cost", "3000"}, {"plot", "plots/sine.svg"}},
      "sine");
  torch::set_num_threads(1);
  const Data data(arguments.device());
  using torchqn::Pairs;
  const std::vector<Runs> all = {
      train<torchqn::SampledLSR1>(arguments, data, torchqn::SampledLSR1Options().pairs(Pairs::Hvp)),
      train<torchqn::SampledLBFGS>(arguments, data,
                                   torchqn::SampledLBFGSOptions().pairs(Pairs::Hvp)),
      train<torchqn::LBFGS>(arguments, data, {})};

  std::cout << std::left << std::setw(16) << "optimizer" << std::setw(12) << "separated"
            << "worst accuracy\n";
  for (const Runs& runs : all) {
    std::cout << std::setw(16) << runs.name << std::setw(12)
              << std::ranges::count(runs.accuracies, 1.0) << runs.accuracies.front() << '\n';
  }
  examples::save_plot(arguments.text("plot"), 1020, 430, [&](std::ostream& svg) {
    for (size_t i = 0; i < all.size(); ++i) {
      svg << "<g transform='translate(" << 20 + (340 * i) << " 30)'>\n";
      draw(svg, all[i], data);
      svg << "</g>\n";
    }
  });
}

}  // namespace

int main(int argc, char** argv) { return examples::run(example, argc, argv); }
