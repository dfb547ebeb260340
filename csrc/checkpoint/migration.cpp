#include "checkpoint/migration.h"

namespace torchqn::detail {
namespace {

bool is_format_1(const Fields& shared) { return shared.at("format_version").toInt() == 1; }

}  // namespace

bool predates(const Fields& shared, const std::string& name) {
  return is_format_1(shared) && name == "free_pairs";
}

void migrate_shared(Fields& shared) {
  if (is_format_1(shared)) {
    // These replace what a partial load by torch.distributed.checkpoint has left in its template.
    const auto copy = [&](const char* from, const char* to) {
      if (const auto found = shared.find(from); found != shared.end()) {
        shared[to] = c10::IValue(found->second);
      }
    };
    // n_iter counted only the iterations that were completed.
    copy("n_iter", "iterations");
    copy("plain_backends", "plain_rnns");
    shared["prev_loss"] = 0.0;
    shared["history_start"] = 0;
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
