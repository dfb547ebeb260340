#include "methods/catalogue.h"

#include <map>

namespace torchqn::detail {
namespace {

// In a function, so that it exists before the first file's entry, whichever that is.
std::map<std::string, MakeOptions>& catalogue() {
  static std::map<std::string, MakeOptions> entries;
  return entries;
}

}  // namespace

bool add_to_catalogue(const char* name, MakeOptions make) {
  return catalogue().emplace(name, make).second;
}

std::unique_ptr<OptionTable> default_options(const std::string& name) {
  const auto found = catalogue().find(name);
  TORCH_CHECK_VALUE(found != catalogue().end(), "there is no optimizer named ", name);
  return found->second();
}

}  // namespace torchqn::detail
