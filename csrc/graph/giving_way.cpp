#include "graph/giving_way.h"

#include <atomic>
#include <stdexcept>
#include <typeinfo>

#include "distributed/refusal.h"

namespace torchqn::detail {
namespace {

std::atomic<ForeignErrorTest> foreign_error_test = nullptr;

}  // namespace

void set_foreign_error_test(ForeignErrorTest test) { foreign_error_test = test; }

void give_way(const std::exception& error) {
  const bool is_torchs = dynamic_cast<const c10::Error*>(&error) != nullptr ||
                         typeid(error) == typeid(std::runtime_error);
  const ForeignErrorTest test = foreign_error_test;
  const bool can_give_way = is_torchs || dynamic_cast<const NotApplicable*>(&error) != nullptr ||
                            (test != nullptr && test(error));
  if (!can_give_way || dynamic_cast<const Refusal*>(&error) != nullptr) {
    throw;
  }
}

}  // namespace torchqn::detail
