// The optimizers by name, for the Python binding. Each enters itself as the library is loaded.
#pragma once

#include <torchqn/detail/option_table.h>

#include <memory>
#include <string>

namespace torchqn::detail {

/// Throws if there is no optimizer of that name.
TORCHQN_API std::unique_ptr<OptionTable> default_options(const std::string& name);

using MakeOptions = std::unique_ptr<OptionTable> (*)();
bool add_to_catalogue(const char* name, MakeOptions make);

}  // namespace torchqn::detail

/// Enters an optimizer in the catalogue. It stands once, in the optimizer's source file.
#define TORCHQN_REGISTER(Name)                                                            \
  [[maybe_unused]] const bool catalogue_has_##Name = ::torchqn::detail::add_to_catalogue( \
      #Name, []() -> std::unique_ptr<::torchqn::detail::OptionTable> {                    \
        return std::make_unique<Name##Options>();                                         \
      })
