#pragma once

#include <c10/util/Exception.h>

namespace torchqn::detail {

/// Marks an error which says that the method cannot take the user's problem. Unlike any other, it
/// undoes the whole step(), since the iterations before it were made on a false premise.
struct Refusal {};

template <class Error>
struct Refused : Error, Refusal {
  using Error::Error;
};

template <class Error = c10::ValueError>
[[noreturn]] void refuse(const auto&... words) {
  throw Refused<Error>(
      c10::SourceLocation{.function = __func__, .file = __FILE__, .line = __LINE__},
      c10::str(words...));
}

}  // namespace torchqn::detail
