#include <gtest/gtest.h>
#include <torch/optim/adam.h>

#include <filesystem>
#include <fstream>

#include "checkpoint/migration.h"
#include "support/optimizers.h"
#include "support/refuses.h"

namespace torchqn::test {
namespace {

using Archive = std::map<std::string, c10::IValue>;

Archive entries_of(const std::string& bytes) {
  torch::serialize::InputArchive archive;
  archive.load_from(bytes.data(), bytes.size());
  Archive entries;
  for (const std::string& key : archive.keys()) {
    archive.read(key, entries[key]);
  }
  return entries;
}

std::string bytes_of(const Archive& entries) {
  torch::serialize::OutputArchive archive;
  for (const auto& [key, value] : entries) {
    archive.write(key, value);
  }
  std::ostringstream stream;
  archive.save_to(stream);
  return stream.str();
}

void expect_same_entries(const Archive& actual, const Archive& expected) {
  for (const auto& [key, value] : expected) {
    ASSERT_TRUE(actual.contains(key)) << key;
    EXPECT_TRUE(value.isTensor() ? value.toTensor().equal(actual.at(key).toTensor())
                                 : value == actual.at(key))
        << key;
  }
}

/// An optimizer a few iterations into its run.
struct UnderWay {
  explicit UnderWay(const Recipe& recipe, int iterations = 4)
      : optimizer(recipe.make(bowl.params)) {
    limit_iterations(*optimizer, 1);
    bowl.train(*optimizer, iterations);
  }

  Bowl bowl;
  std::unique_ptr<Optimizer> optimizer;
};

void expect_loads_whole(const Recipe& recipe, const std::filesystem::path& path) {
  const UnderWay run(recipe);
  std::ostringstream bytes;
  bytes << std::ifstream(path, std::ios::binary).rdbuf();
  const auto optimizer = recipe.make(run.bowl.params);
  load_bytes(*optimizer, bytes.str());
  Archive expected = entries_of(bytes.str());
  expected["format_version"] = detail::kFormatVersion;
  expect_same_entries(entries_of(saved_bytes(*optimizer)), expected);
  const auto before = run.bowl.loss().item<double>();
  run.bowl.train(*optimizer, 30);
  EXPECT_LE(run.bowl.loss().item<double>(), before + 1e-12);
}

class SavedState : public testing::TestWithParam<Recipe> {};

TEST_P(SavedState, ResumesBitForBit) {
  const UnderWay original(GetParam());
  const Bowl bowl;
  bowl.take_values_of(original.bowl);
  const auto resumed = GetParam().make(bowl.params);
  load_bytes(*resumed, saved_bytes(*original.optimizer));
  original.bowl.train(*original.optimizer, 4);
  bowl.train(*resumed, 4);
  EXPECT_TRUE(bowl.values().equal(original.bowl.values()));
  EXPECT_EQ(resumed->report().total_evaluations, original.optimizer->report().total_evaluations);
}

// The files were written by this test, run with TORCHQN_WRITE_SAVED_STATES set. Those of a released
// format must never be written again.
TEST_P(SavedState, OfEachFormatLoadsWhole) {
  const auto path = [](int format) {
    return std::filesystem::path(TORCHQN_SAVED_STATES) / ("format_" + std::to_string(format)) /
           (GetParam().name + ".archive");
  };
  const std::filesystem::path newest = path(detail::kFormatVersion);
  if (std::getenv("TORCHQN_WRITE_SAVED_STATES") != nullptr && !std::filesystem::exists(newest)) {
    std::ofstream(newest, std::ios::binary) << saved_bytes(*UnderWay(GetParam()).optimizer);
  }
  for (int format = GetParam().first_format; format <= detail::kFormatVersion; ++format) {
    expect_loads_whole(GetParam(), path(format));
  }
}

INSTANTIATE_TEST_SUITE_P(Each, SavedState, testing::ValuesIn(all_recipes()),
                         testing::PrintToStringParamName());

std::vector<c10::IValue> spoilt_versions(const c10::IValue& value) {
  if (value.isTensor()) {
    const Tensor& tensor = value.toTensor();
    return {tensor.slice(0, 1).clone(), tensor.to(at::kInt), tensor * std::nan(""), 1.0};
  }
  if (value.isInt()) {
    return {-1, "1"};
  }
  return value.isDouble() ? std::vector<c10::IValue>{std::nan("")} : std::vector<c10::IValue>{-7};
}

TEST(SpoiltState, IsRefusedFieldByFieldAndChangesNothing) {
  const Recipe recipe = test::recipe<MLBFGS>();
  const Archive good = entries_of(saved_bytes(*UnderWay(recipe).optimizer));
  const UnderWay run(recipe, 2);
  const Archive before = entries_of(saved_bytes(*run.optimizer));
  for (const auto& [key, value] : good) {
    const std::string name = key.substr(key.rfind('/') + 1);
    Archive spoilt = good;
    for (const c10::IValue& bad : spoilt_versions(value)) {
      spoilt[key] = bad;
      EXPECT_TRUE(refuses(name == "params" ? "parameters" : name, [&] {
        load_bytes(*run.optimizer, bytes_of(spoilt));
      })) << key;
    }
    spoilt.erase(key);
    EXPECT_TRUE(refuses("cannot load", [&] { load_bytes(*run.optimizer, bytes_of(spoilt)); }))
        << key;
  }
  expect_same_entries(entries_of(saved_bytes(*run.optimizer)), before);
}

TEST(SpoiltState, OfAnotherOptimizerOrModelOrCutOffIsRefused) {
  const UnderWay run(recipe<LBFGS>());
  const std::string bytes = saved_bytes(*run.optimizer);
  const auto loading = [&](const std::string& other) {
    return [&run, other] { load_bytes(*run.optimizer, other); };
  };
  EXPECT_TRUE(refuses("not the state of a torchqn optimizer",
                      loading(saved_bytes(torch::optim::Adam(run.bowl.params)))));
  EXPECT_TRUE(refuses("'BFGS'", loading(saved_bytes(BFGS(run.bowl.params)))));
  EXPECT_TRUE(
      refuses("was saved with shape",
              loading(saved_bytes(LBFGS(Tensors{run.bowl.params[1], run.bowl.params[0]})))));
  EXPECT_THROW(loading(bytes.substr(0, bytes.size() / 2))(), c10::Error);
  expect_same_entries(entries_of(saved_bytes(*run.optimizer)), entries_of(bytes));
}

}  // namespace
}  // namespace torchqn::test
