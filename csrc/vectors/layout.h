#pragma once

#include <ATen/core/Tensor.h>

#include <optional>
#include <unordered_map>
#include <vector>

#include "vectors/vector_space.h"

namespace torchqn::detail {

/// Where a rank's tensor lies in a parameter that is divided along its first dimension.
struct Shard {
  std::vector<int64_t> whole_shape;
  int64_t first_row = 0;

  bool operator==(const Shard&) const = default;
};

/// Tensors by the address of their implementation.
using TensorSet = std::unordered_map<const void*, Tensor>;

/// One item of the user's groups, taken in order.
struct Listed {
  Tensor tensor;
  size_t group = 0;
  std::optional<Shard> shard;
  /// The user's name for it, if there is one.
  std::string name = {};
};

/// A trainable tensor. Complex values count as two real ones.
struct Parameter {
  Tensor tensor;
  /// Other trainable tensors on the same memory. Their gradients add to this one's.
  std::vector<Tensor> aliases;
  /// Its index in the user's list.
  size_t position = 0;
  /// The shape of its real values on this rank, and their number.
  std::vector<int64_t> shape;
  int64_t size = 0;
  /// Whether every rank has all of it, so that the ranks divide its part of the vectors.
  bool is_replicated = false;
};

/// A run of this rank's part of a flat vector that belongs to one parameter.
struct Span {
  size_t parameter;
  int64_t offset;
  int64_t length;
  /// Where the run would lie in the vector of one process with the whole model.
  int64_t whole_offset;
};

/// Which of the user's tensors are trained, and where each lies in a flat vector. On each rank the
/// vector is first the tensors that only this rank has, then its slice of the replicated ones. One
/// process has only the first kind, DDP only the second.
class Layout {
 public:
  /// `hand_set` has the tensors that are trained though they lack requires_grad. It is not copied.
  Layout(std::vector<Listed> listed, const TensorSet& hand_set, const Collectives& collectives,
         bool counts);

  enum class Change : std::uint8_t { None, Device, Other };
  [[nodiscard]] Change compare(const std::vector<Listed>& listed) const;

  [[nodiscard]] const std::vector<Listed>& listed() const { return listed_; }
  [[nodiscard]] const std::vector<Parameter>& parameters() const { return parameters_; }
  [[nodiscard]] const std::vector<Span>& spans() const { return spans_; }
  [[nodiscard]] const VectorSpace& space() const { return space_; }
  /// The slices of the replicated parameters.
  [[nodiscard]] const Slicing& slicing() const { return slicing_; }

  /// Each parameter's tensor, followed by its aliases.
  [[nodiscard]] std::vector<Tensor> leaves() const;
  /// From a gradient for each of those to one for each parameter.
  [[nodiscard]] std::vector<Tensor> merge_aliases(TensorList of_leaves) const;

  [[nodiscard]] size_t group_of(const Span& span) const {
    return listed_[parameters_[span.parameter].position].group;
  }
  [[nodiscard]] at::ScalarType dtype_of(const Span& span) const;
  /// Whether a listed tensor was trainable when the layout was made.
  [[nodiscard]] bool is_trainable(size_t position) const { return forms_[position].is_trainable; }
  /// The shape of a listed tensor over all ranks.
  [[nodiscard]] at::IntArrayRef whole_shape(size_t position) const;

  /// A number for each parameter, repeated for each of its values.
  [[nodiscard]] std::vector<double> for_each_value(
      const std::function<double(size_t)>& number) const;

  /// The real dtypes of the parameters, from the finest to the coarsest. There is at least one.
  [[nodiscard]] const std::vector<at::ScalarType>& dtypes() const { return dtypes_; }
  /// A mask of this rank's entries whose dtype is coarser than `epsilon`. Undefined if no rank has
  /// any.
  [[nodiscard]] Tensor coarser_than(double epsilon) const;
  /// Whether some parameter is narrower than the vectors, which then hold its master copy.
  [[nodiscard]] bool has_master_copy() const { return dtypes_.back() != space_.dtype(); }

  /// Calls `body(offset, length, key)` for each longest run of spans with the same `key_of(span)`,
  /// so that per-group work takes few operator calls however many tensors there are.
  template <class KeyOf, class Body>
  void for_runs(const KeyOf& key_of, const Body& body) const {
    for (size_t first = 0, last = 0; first < spans_.size(); first = last) {
      const auto key = key_of(spans_[first]);
      int64_t length = 0;
      for (; last < spans_.size() && key_of(spans_[last]) == key; ++last) {
        length += spans_[last].length;
      }
      body(spans_[first].offset, length, key);
    }
  }

 private:
  /// What a user can change about a tensor without replacing it.
  struct Form {
    bool is_trainable;
    at::ScalarType dtype;
    at::Device device;
    std::vector<int64_t> shape;
    /// As last seen. It decides which tensors are aliases.
    mutable const void* address;
  };

  [[nodiscard]] bool is_to_train(const Tensor& tensor) const {
    return tensor.requires_grad() ||
           (!hand_set_.empty() && hand_set_.contains(tensor.unsafeGetTensorImpl()));
  }
  [[nodiscard]] bool has_same_aliases() const;
  void find_parameters(bool is_distributed);
  at::TensorOptions choose_options();
  void place_parameters(const Collectives& collectives, bool counts);

  std::vector<Listed> listed_;
  const TensorSet& hand_set_;
  std::vector<Form> forms_;
  std::vector<Parameter> parameters_;
  std::vector<Span> spans_;
  Slicing slicing_;
  VectorSpace space_;
  std::vector<at::ScalarType> dtypes_;
};

double epsilon_of(at::ScalarType dtype);
double largest_value_of(at::ScalarType dtype);

/// A tensor's values as real numbers: itself, or a view with a last dimension of 2.
Tensor real_view(const Tensor& tensor);

}  // namespace torchqn::detail
