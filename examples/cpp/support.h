// What the examples share: their command line, and traces of runs with a table and a plot.
#pragma once

#include <torch/torch.h>
#include <torchqn/torchqn.h>

#include <chrono>
#include <filesystem>
#include <functional>
#include <map>
#include <span>
#include <string>
#include <vector>

namespace examples {

/// Words, and `--name value` options.
class Arguments {
 public:
  /// `options` has the default of each. Throws `usage` for any other.
  Arguments(std::span<char*> words, std::map<std::string, std::string> options,
            const std::string& usage);

  [[nodiscard]] const std::vector<std::string>& words() const { return words_; }
  [[nodiscard]] const std::string& text(const std::string& name) const { return options_.at(name); }
  /// A whole number from 1.
  [[nodiscard]] int64_t count(const std::string& name) const;
  [[nodiscard]] torch::Device device() const { return {text("device")}; }

 private:
  std::vector<std::string> words_;
  std::map<std::string, std::string> options_;
};

/// Runs an example, and turns an exception into a message and an exit code.
int run(void (*example)(std::span<char*>), int argc, char** argv);

/// The course of one run.
struct Trace {
  void add(int64_t evaluations_so_far, double loss);
  /// A callback that adds each iteration, counting a Hessian product as an evaluation.
  std::function<void(const torchqn::Report&)> recorder();

  std::string name;
  std::vector<double> evaluations = {};
  std::vector<double> seconds = {};
  std::vector<double> losses = {};
  std::chrono::steady_clock::time_point start = std::chrono::steady_clock::now();
};

/// Saves what `draw` writes as an SVG file of this size in pixels, and says so.
void save_plot(const std::filesystem::path& plot, int width, int height,
               const std::function<void(std::ostream&)>& draw);

/// Prints a table of the runs, and saves their losses by evaluations and by time as an SVG file.
void show(const std::vector<Trace>& traces, const std::filesystem::path& plot);

/// Linear layers of these widths with tanh between them.
torch::nn::Sequential tanh_network(const std::vector<int64_t>& widths);

}  // namespace examples
