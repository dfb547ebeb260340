#include "checkpoint/migration.h"

namespace torchqn::detail {
namespace {

bool is_format_1(const Fields& shared) { return shared.at("format_version").toInt() == 1; }

}  // namespace

void migrate_shared(Fields& shared) {
  if (is_format_1(shared)) {
    // n_iter counted only the iterations that were completed.
    if (const auto count = shared.find("n_iter"); count != shared.end()) {
      shared.emplace("iterations", count->second);
    }
    shared.emplace("prev_loss", 0.0);
  }
}

Fields options_since(const Fields& shared) {
  if (!is_format_1(shared)) {
    return {};
  }
  const std::string& name = shared.at("optimizer").toStringRef();
  if (name == "SSBroyden") {
    return {{"history_size", {}}, {"history_dtype", {}}};
  }
  if (name == "SampledLBFGS" || name == "SampledLSR1") {
    return {{"sampling", "random"}};
  }
  if (name == "StochasticMLBFGS") {
    return {{"initial_scaling", true}};
  }
  return {};
}

}  // namespace torchqn::detail
