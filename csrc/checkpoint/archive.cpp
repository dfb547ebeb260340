#include "checkpoint/archive.h"

#include <torch/serialize/archive.h>

#include <charconv>

namespace torchqn::detail {
namespace {

constexpr std::string_view kParameter = "state/";
constexpr std::string_view kGroup = "param_groups/";

void write_all(torch::serialize::OutputArchive& archive, std::string_view prefix,
               const std::vector<Fields>& list) {
  for (size_t index = 0; index < list.size(); ++index) {
    for (const auto& [name, value] : list[index]) {
      archive.write(c10::str(prefix, index, '/', name), value);
    }
  }
}

/// Files a value under the key `<prefix><index>/<name>`. Returns false for any other key.
bool file_under(std::vector<Fields>& list, std::string_view prefix, const char* noun,
                std::string_view key, const c10::IValue& value) {
  if (!key.starts_with(prefix)) {
    return false;
  }
  key.remove_prefix(prefix.size());
  size_t index = 0;
  const auto [end, error] = std::from_chars(key.begin(), key.end(), index);
  if (error != std::errc() || end == key.end() || *end != '/') {
    return false;
  }
  TORCHQN_CHECK_STATE(index < list.size(), "it has more than the optimizer's ", list.size(), " ",
                      noun);
  list[index][std::string(end + 1, key.end())] = value;
  return true;
}

}  // namespace

void write_archive(torch::serialize::OutputArchive& archive, const SavedOptimizer& saved) {
  for (const auto& [name, value] : saved.state.shared) {
    archive.write(name, value);
  }
  write_all(archive, kParameter, saved.state.parameters);
  write_all(archive, kGroup, saved.groups);
}

SavedOptimizer read_archive(torch::serialize::InputArchive& archive, size_t parameters,
                            size_t groups) {
  SavedOptimizer saved = {.state = {.shared = {}, .parameters = std::vector<Fields>(parameters)},
                          .groups = std::vector<Fields>(groups)};
  for (const std::string& key : archive.keys()) {
    c10::IValue value;
    archive.read(key, value);
    if (!file_under(saved.state.parameters, kParameter, "parameters", key, value) &&
        !file_under(saved.groups, kGroup, "groups", key, value)) {
      saved.state.shared[key] = value;
    }
  }
  return saved;
}

}  // namespace torchqn::detail
