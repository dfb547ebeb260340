#include "support.h"

#include <algorithm>
#include <charconv>
#include <fstream>
#include <iomanip>
#include <iostream>

namespace examples {
namespace {

constexpr auto kColours =
    std::to_array({"#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#17becf",
                   "#7f7f7f", "#e377c2", "#bcbd22", "#000080", "#006400", "#b8860b"});
constexpr double kWidth = 380;
constexpr double kHeight = 320;

/// One panel, with the loss on a logarithmic axis.
void draw_panel(std::ostream& svg, const std::vector<Trace>& traces,
                std::vector<double> Trace::* across, const char* label) {
  double right = 0;
  double top = -300;
  double bottom = 300;
  for (const Trace& trace : traces) {
    right = std::max(right, (trace.*across).back());
    top = std::max(top, std::ceil(std::log10(trace.losses.front())));
    bottom =
        std::min(bottom, std::floor(std::log10(std::max(std::ranges::min(trace.losses), 1e-30))));
  }
  const auto height_of = [&](double exponent) {
    return kHeight * (top - std::clamp(exponent, bottom, top)) / (top - bottom);
  };
  for (auto exponent = static_cast<int>(bottom); exponent <= top; ++exponent) {
    svg << "<path stroke='#ccc' d='M0 " << height_of(exponent) << "h" << kWidth
        << "'/><text x='-40' y='" << height_of(exponent) + 4 << "'>1e" << exponent << "</text>\n";
  }
  svg << "<text x='100' y='" << kHeight + 25 << "'>loss by " << label << ", 0 to "
      << std::setprecision(4) << right << "</text>\n";
  for (size_t i = 0; i < traces.size(); ++i) {
    svg << "<polyline fill='none' stroke='" << kColours[i % kColours.size()] << "' points='";
    for (size_t k = 0; k < traces[i].losses.size(); ++k) {
      svg << kWidth * (traces[i].*across)[k] / right << ','
          << height_of(std::log10(traces[i].losses[k])) << ' ';
    }
    svg << "'/>\n";
  }
}

}  // namespace

Arguments::Arguments(std::span<char*> words, std::map<std::string, std::string> options,
                     const std::string& usage)
    : options_(std::move(options)) {
  for (size_t i = 1; i < words.size(); ++i) {
    const std::string word = words[i];
    if (!word.starts_with("--")) {
      words_.push_back(word);
    } else if (options_.contains(word.substr(2)) && i + 1 < words.size()) {
      options_[word.substr(2)] = words[++i];
    } else {
      std::string message = "usage: " + usage;
      for (const auto& [name, value] : options_) {
        message += c10::str(" [--", name, ' ', value, ']');
      }
      throw std::invalid_argument(message);
    }
  }
}

int64_t Arguments::count(const std::string& name) const {
  const std::string& digits = text(name);
  int64_t number = 0;
  if (std::from_chars(digits.data(), digits.data() + digits.size(), number).ptr !=
          digits.data() + digits.size() ||
      number < 1) {
    throw std::invalid_argument("--" + name + " must be a whole number from 1, got '" + digits +
                                "'");
  }
  return number;
}

int run(void (*example)(std::span<char*>), int argc, char** argv) {
  try {
    example({argv, static_cast<size_t>(argc)});
    return 0;
  } catch (const c10::Error& error) {
    std::cerr << "error: " << error.what_without_backtrace() << '\n';
  } catch (const std::exception& error) {
    std::cerr << "error: " << error.what() << '\n';
  }
  return 1;
}

void Trace::add(int64_t evaluations_so_far, double loss) {
  evaluations.push_back(static_cast<double>(evaluations_so_far));
  seconds.push_back(
      std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  losses.push_back(loss);
}

std::function<void(const torchqn::Report&)> Trace::recorder() {
  return [this](const torchqn::Report& report) {
    add(report.total_evaluations + report.total_hvps, report.loss);
  };
}

void save_plot(const std::filesystem::path& plot, int width, int height,
               const std::function<void(std::ostream&)>& draw) {
  std::filesystem::create_directories(std::filesystem::absolute(plot).parent_path());
  std::ofstream svg(plot);
  svg << "<svg xmlns='http://www.w3.org/2000/svg' width='" << width << "' height='" << height
      << "' font-family='sans-serif' font-size='13'>\n"
         "<rect width='100%' height='100%' fill='white'/>\n";
  draw(svg);
  svg << "</svg>\n" << std::flush;
  TORCH_CHECK(svg.good(), "cannot write ", plot);
  std::cout << "Saved " << plot.string() << '\n';
}

void show(const std::vector<Trace>& traces, const std::filesystem::path& plot) {
  std::cout << std::left << std::setw(27) << "optimizer" << std::setw(12) << "loss" << std::setw(13)
            << "evaluations" << "seconds\n";
  for (const Trace& trace : traces) {
    TORCH_CHECK(!trace.losses.empty(), trace.name, " made no iteration");
    std::cout << std::setw(27) << trace.name << std::setw(12) << std::setprecision(4)
              << trace.losses.back() << std::setw(13)
              << static_cast<int64_t>(trace.evaluations.back()) << std::setprecision(2)
              << trace.seconds.back() << '\n';
  }
  save_plot(plot, 1110, 380, [&](std::ostream& svg) {
    svg << "<g transform='translate(55 20)'>\n";
    draw_panel(svg, traces, &Trace::evaluations, "evaluations");
    svg << "</g><g transform='translate(505 20)'>\n";
    draw_panel(svg, traces, &Trace::seconds, "seconds");
    for (size_t i = 0; i < traces.size(); ++i) {
      svg << "<text x='400' y='" << 20 * (i + 1) << "' fill='" << kColours[i % kColours.size()]
          << "'>" << traces[i].name << "</text>\n";
    }
    svg << "</g>";
  });
}

torch::nn::Sequential tanh_network(const std::vector<int64_t>& widths) {
  torch::nn::Sequential network;
  for (size_t i = 1; i < widths.size(); ++i) {
    torch::nn::Linear layer(widths[i - 1], widths[i]);
    torch::nn::init::xavier_normal_(layer->weight);
    network->push_back(layer);
    if (i + 1 < widths.size()) {
      network->push_back(torch::nn::Tanh());
    }
  }
  return network;
}

}  // namespace examples
