#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <string>
#include <vector>

#include "vectors/vector_space.h"

namespace torchqn::detail {

/// Saved state, in either direction. A part lists its fields once, in `transfer`, and the archive
/// either copies them out, or checks the saved ones and copies them in.
///
/// What is not there yet is saved as zeros of its final shape, because
/// torch.distributed.checkpoint can only load into tensors that a new optimizer already has.
class StateArchive {
 public:
  static constexpr double kLargest = std::numeric_limits<double>::max();
  /// Far above any real count, and far enough below overflow to go on counting.
  static constexpr int64_t kMostCounted = int64_t{1} << 62U;

  StateArchive() = default;
  StateArchive(const StateArchive&) = delete;
  StateArchive& operator=(const StateArchive&) = delete;
  virtual ~StateArchive() = default;

  [[nodiscard]] virtual bool is_loading() const = 0;

  /// Whether the state being loaded is of a format that had no such field. A part then keeps the
  /// values that it starts with.
  [[nodiscard]] virtual bool predates(const std::string& /*name*/) const { return false; }

  virtual void flag(const std::string& name, bool& value) = 0;
  virtual void integer(const std::string& name, int64_t& value, int64_t most) = 0;
  virtual void real(const std::string& name, double& value, double least) = 0;

  /// How many slots to give `used` items of `capacity`: all, unless the empty ones would be large.
  virtual int64_t slots(const std::string& name, int64_t used, int64_t capacity,
                        double padded_bytes) = 0;

  /// A flat vector, saved in the shapes of the parameters. It may be undefined.
  virtual void vector(const std::string& name, Tensor& vector) = 0;

  /// `used` flat vectors, saved for each parameter as [slots, *shape]. `row(i)` is where each is,
  /// or is to go; it is called in order, and only once the saved ones have been checked.
  using Row = std::function<Tensor(int64_t)>;
  virtual void rows(const std::string& name, const Row& row, int64_t used, int64_t slots,
                    at::ScalarType dtype) = 0;

  /// A symmetric float64 matrix of order `used`, saved as [slots, slots]. It loads onto the
  /// host, and is undefined if `used` is 0.
  virtual void matrix(const std::string& name, Tensor& matrix, int64_t used, int64_t slots) = 0;

  void count(const std::string& name, int64_t& value) { integer(name, value, kMostCounted); }
  void magnitude(const std::string& name, double& value) { real(name, value, 0); }
};

/// Refuses saved state unless `condition` holds.
#define TORCHQN_CHECK_STATE(condition, ...) \
  TORCH_CHECK_VALUE(condition, "cannot load the optimizer's state: ", __VA_ARGS__)

/// One of the interchangeable parts of a method.
class Part {
 public:
  Part() = default;
  Part(const Part&) = delete;
  Part& operator=(const Part&) = delete;
  virtual ~Part() = default;

  /// Forgets what it has learned about the objective.
  virtual void reset() {}
  virtual void transfer(StateArchive& /*archive*/) {}
};

}  // namespace torchqn::detail
