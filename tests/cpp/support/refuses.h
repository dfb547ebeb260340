#pragma once

#include <c10/util/Exception.h>
#include <gtest/gtest.h>

#include <functional>
#include <string>

namespace torchqn::test {

/// Passes if `body` throws a c10::Error whose message has `phrase` in it.
inline testing::AssertionResult refuses(const std::string& phrase,
                                        const std::function<void()>& body) {
  try {
    body();
  } catch (const c10::Error& error) {
    return error.msg().find(phrase) == std::string::npos
               ? testing::AssertionFailure() << error.msg()
               : testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << "nothing was thrown";
}

}  // namespace torchqn::test
