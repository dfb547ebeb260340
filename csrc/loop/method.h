#pragma once

#include <torchqn/options.h>

#include <functional>
#include <memory>
#include <typeinfo>

#include "loop/reporter.h"
#include "pairs/look_ahead.h"
#include "pairs/pair_source.h"
#include "step/rates.h"
#include "step/step_rule.h"

namespace torchqn::detail {

class GaussNewton;
class Method;

/// What one call of step() does with the other parts.
class Loop : public Part {
 public:
  virtual Outcome run(Workspace& workspace, Method& method, Reporter& reporter) = 0;

 protected:
  /// Calls the closure at the parameters as they are now. Empty if a step can start from there.
  static std::optional<Outcome> evaluate_start(Workspace& workspace, Reporter& reporter);
  /// Accepts the trial point of a method that does not evaluate there.
  static Outcome end_minibatch_step(Workspace& workspace, Reporter& reporter);
};

/// An optimizer's parts. Its options class picks and configures them at every step.
class Method {
 public:
  /// What follows from all groups together.
  struct Inputs {
    Rates rates;
    bool has_bounds = false;
    /// Changes with any option that could make a run that has ended worth continuing.
    int64_t digest = 0;
  };

  explicit Method(const VectorSpace& space) : space_(space) {}

  [[nodiscard]] at::Device device() const { return space_.device(); }

  /// Configures and returns the part of this type. If another type has its role, that part is
  /// replaced.
  template <class T>
  T& use(T::Config config) {
    auto& slot = slot_for<T>();
    if (auto* present = slot.get(); present != nullptr && typeid(*present) == typeid(T)) {
      static_cast<T*>(present)->configure(std::move(config));
      return *static_cast<T*>(present);
    }
    auto part = std::make_unique<T>(space_);
    part->configure(std::move(config));
    slot = std::move(part);
    return static_cast<T&>(*slot);
  }

  void transfer(StateArchive& archive) const {
    for (Part* part : std::initializer_list<Part*>{loop.get(), look_ahead.get(), pairs.get(),
                                                   model.get(), step.get()}) {
      if (part != nullptr) {
        part->transfer(archive);
      }
    }
  }

  Inputs inputs;
  ObjectiveConfig objective;
  Hvp hvp = Hvp::Auto;

  std::unique_ptr<Loop> loop;
  std::unique_ptr<LookAhead> look_ahead;
  std::unique_ptr<PairSource> pairs;
  std::unique_ptr<Model> model;
  std::unique_ptr<StepRule> step;
  /// The model again, if the method reads the loss as a sum of squares.
  GaussNewton* gauss_newton = nullptr;

 private:
  template <class T>
  auto& slot_for() {
    if constexpr (std::derived_from<T, Loop>) {
      return loop;
    } else if constexpr (std::derived_from<T, LookAhead>) {
      return look_ahead;
    } else if constexpr (std::derived_from<T, PairSource>) {
      return pairs;
    } else if constexpr (std::derived_from<T, Model>) {
      return model;
    } else {
      return step;
    }
  }

  const VectorSpace& space_;
};

}  // namespace torchqn::detail
