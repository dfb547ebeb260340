#include "checkpoint/migration.h"

namespace torchqn::detail {
namespace {

int64_t format_of(const Fields& shared) { return shared.at("format_version").toInt(); }

}  // namespace

bool predates(const Fields& shared, const std::string& name) {
  return (format_of(shared) == 1 && name == "free_pairs") ||
         (format_of(shared) < 4 && name == "solver_rank") ||
         (format_of(shared) < 5 && name == "tuned_decay");
}

void migrate_shared(Fields& shared) {
  if (format_of(shared) == 1) {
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
  const std::string& name = shared.at("optimizer").toStringRef();
  if (format_of(shared) < 4 && (name == "BFGS" || name == "NAQ")) {
    return {{"shrink", false}};
  }
  if (format_of(shared) < 4 && name == "LevenbergMarquardt") {
    return {{"bounds", {}}, {"solver", "dense"}, {"tune_weight_decay", false}};
  }
  if (format_of(shared) < 5 && name == "LevenbergMarquardt") {
    return {{"tune_weight_decay", false}};
  }
  if (format_of(shared) > 1) {
    return {};
  }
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
