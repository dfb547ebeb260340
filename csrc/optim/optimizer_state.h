#pragma once

#include <torchqn/api.h>

#include <atomic>
#include <memory>
#include <thread>

#include "optim/groups.h"
#include "checkpoint/snapshot.h"

namespace torchqn::detail {

class Solver;

/// One optimizer, as both the C++ and the Python classes see it. They own the groups and pass them
/// in at each call, so options and parameters are always read afresh.
class TORCHQN_API Engine {
 public:
  explicit Engine(const Setup& setup);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine();

  /// Throws if `setup` would be refused, and changes nothing.
  static void check(const Setup& setup);

  Tensor step(const Setup& setup, std::function<Tensor()> closure);
  [[nodiscard]] const Report& report() const;
  [[nodiscard]] std::vector<Tensor> final_gradients() const;
  void reset(const Setup& setup);

  [[nodiscard]] Snapshot save(const Setup& setup);
  /// Throws if the state was saved by another class, or in a format that cannot be read.
  static void check_origin(const Fields& shared, const OptionTable& options);
  /// `setup` has the saved options.
  void load(const Setup& setup, const Snapshot& snapshot);

  [[nodiscard]] Tensor inverse_hessian_product(const Setup& setup, const Tensor& vector);
  [[nodiscard]] std::vector<Tensor> inverse_hessian_product(const Setup& setup, TensorList tensors);
  [[nodiscard]] Spectrum spectrum(const Setup& setup);

 private:
  class Access;

  /// Brings the solver in line with the groups.
  void synchronize(const Setup& setup);
  [[nodiscard]] Tensor apply_inverse(TensorList tensors) const;
  /// A flat vector as one tensor like each parameter.
  [[nodiscard]] std::vector<Tensor> like_parameters(const Tensor& vector) const;

  std::unique_ptr<Solver> solver_;
  /// A copy of the solver's, at an address that outlasts it.
  Report report_;
  /// The thread that is inside one of the calls above.
  std::atomic<std::thread::id> user_;
  uint32_t warned_statuses_ = 0;
};

}  // namespace torchqn::detail
