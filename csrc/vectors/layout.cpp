#include "vectors/layout.h"

#include <ATen/ops/view_as_real.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <limits>
#include <map>
#include <unordered_set>

namespace torchqn::detail {
namespace {

struct Limits {
  double epsilon;
  double largest;
};

template <class T>
Limits limits() {
  return {.epsilon = static_cast<double>(std::numeric_limits<T>::epsilon()),
          .largest = static_cast<double>(std::numeric_limits<T>::max())};
}

Limits limits_of(at::ScalarType dtype) {
  switch (c10::toRealValueType(dtype)) {
    case at::kHalf:
      return limits<at::Half>();
    case at::kBFloat16:
      return limits<at::BFloat16>();
    case at::kFloat:
      return limits<float>();
    default:
      return limits<double>();
  }
}

void check_trainable(const Tensor& tensor, size_t position) {
  const at::ScalarType dtype = c10::toRealValueType(tensor.scalar_type());
  TORCH_CHECK_TYPE(
      dtype == at::kDouble || dtype == at::kFloat || dtype == at::kHalf || dtype == at::kBFloat16,
      "parameter ", position, " has the unsupported dtype ", tensor.scalar_type());
  TORCH_CHECK_TYPE(tensor.layout() == at::kStrided && !tensor.is_nested(), "parameter ", position,
                   " must be a dense tensor, got layout ", tensor.layout(),
                   "; only gradients may be sparse");
  TORCH_CHECK_VALUE(!tensor.is_conj() && !tensor.is_neg(), "parameter ", position,
                    " is a conjugated or negated view, whose memory holds other values; call "
                    "resolve_conj() or resolve_neg() on it");
  for (int64_t dim = 0; dim < tensor.dim() && tensor.numel() > 0; ++dim) {
    TORCH_CHECK_VALUE(tensor.size(dim) == 1 || tensor.stride(dim) != 0, "parameter ", position,
                      " is an expanded view, whose elements share memory; clone it");
  }
}

/// Null for a tensor that has no memory, or whose device need not have addresses.
const void* address_of(const Tensor& tensor) {
  const bool has_address = tensor.numel() > 0 && (tensor.is_cpu() || tensor.is_cuda()) &&
                           tensor.has_storage() && tensor.storage().data() != nullptr;
  return has_address ? tensor.const_data_ptr() : nullptr;
}

/// Finds the parameters that are distinct tensors on the same memory.
class AliasFinder {
 public:
  /// The index of the earlier parameter that `tensor` is an alias of, if there is one. Otherwise
  /// `tensor` is remembered as the next parameter.
  std::optional<size_t> find(const Tensor& tensor, size_t position,
                             const std::vector<Parameter>& parameters) {
    if (address_of(tensor) == nullptr) {
      return std::nullopt;
    }
    const auto [entry, is_new] = by_address_.emplace(address_of(tensor), parameters.size());
    if (is_new) {
      return std::nullopt;
    }
    const Parameter& earlier = parameters[entry->second];
    TORCH_CHECK_VALUE(earlier.tensor.sizes() == tensor.sizes() &&
                          earlier.tensor.strides() == tensor.strides() &&
                          earlier.tensor.scalar_type() == tensor.scalar_type(),
                      "parameters ", earlier.position, " and ", position,
                      " are different views of the same memory; keep one parameter and take the "
                      "view in the forward pass");
    return entry->second;
  }

 private:
  std::map<const void*, size_t> by_address_;
};

}  // namespace

double epsilon_of(at::ScalarType dtype) { return limits_of(dtype).epsilon; }

double largest_value_of(at::ScalarType dtype) { return limits_of(dtype).largest; }

Tensor real_view(const Tensor& tensor) {
  return tensor.is_complex() ? at::view_as_real(tensor.detach().resolve_conj()) : tensor;
}

Layout::Layout(std::vector<Listed> listed, const TensorSet& hand_set,
               const Collectives& collectives, bool counts)
    : listed_(std::move(listed)),
      hand_set_(hand_set),
      slicing_(collectives, 0),
      space_(collectives, {}, {}) {
  find_parameters(collectives.is_distributed());
  place_parameters(collectives, counts);
}

void Layout::find_parameters(bool is_distributed) {
  std::unordered_set<const void*> seen;
  AliasFinder aliases;
  for (size_t position = 0; position < listed_.size(); ++position) {
    const Tensor& tensor = listed_[position].tensor;
    TORCH_CHECK_VALUE(tensor.defined(), "parameter ", position, " is undefined");
    forms_.push_back({.is_trainable = is_to_train(tensor),
                      .dtype = tensor.scalar_type(),
                      .device = tensor.device(),
                      .shape = tensor.sizes().vec(),
                      .address = address_of(tensor)});
    if (!is_to_train(tensor) || !seen.insert(tensor.unsafeGetTensorImpl()).second) {
      continue;
    }
    check_trainable(tensor, position);
    if (const auto original = aliases.find(tensor, position, parameters_)) {
      parameters_[*original].aliases.push_back(tensor);
      continue;
    }
    const Tensor real = real_view(tensor);
    parameters_.push_back({.tensor = tensor,
                           .aliases = {},
                           .position = position,
                           .shape = real.sizes().vec(),
                           .size = real.numel(),
                           .is_replicated = is_distributed && !listed_[position].shard});
  }
}

at::TensorOptions Layout::choose_options() {
  at::ScalarType dtype = at::kFloat;
  const at::Device device = parameters_.empty() ? at::kCPU : parameters_[0].tensor.device();
  for (const Parameter& parameter : parameters_) {
    TORCH_CHECK_VALUE(parameter.tensor.device() == device,
                      "all parameters must be on one device, but parameter ",
                      parameters_[0].position, " is on ", device, " and parameter ",
                      parameter.position, " is on ", parameter.tensor.device());
    const at::ScalarType own = c10::toRealValueType(parameter.tensor.scalar_type());
    dtype = c10::promoteTypes(dtype, own);
    if (std::ranges::count(dtypes_, own) == 0) {
      dtypes_.push_back(own);
    }
  }
  if (dtypes_.empty()) {
    dtypes_.push_back(dtype);
  }
  std::ranges::sort(dtypes_, {}, epsilon_of);
  return at::TensorOptions(dtype).device(device);
}

void Layout::place_parameters(const Collectives& collectives, bool counts) {
  VectorSpace::Shape shape = {
      .local_size = 0, .whole_size = 0, .is_sharded = false, .counts = counts};
  std::vector<Span> replicated;
  int64_t replicated_size = 0;
  for (size_t index = 0; index < parameters_.size(); ++index) {
    const Parameter& parameter = parameters_[index];
    Span span = {.parameter = index,
                 .offset = 0,
                 .length = parameter.size,
                 .whole_offset = shape.whole_size};
    if (const auto& shard = listed_[parameter.position].shard) {
      const int64_t row = c10::multiply_integers(at::IntArrayRef(parameter.shape).slice(1));
      span.whole_offset += shard->first_row * row;
      shape.whole_size += shard->whole_shape.at(0) * row;
      shape.is_sharded = true;
    } else {
      shape.whole_size += parameter.size;
    }
    int64_t& end = parameter.is_replicated ? replicated_size : shape.local_size;
    span.offset = std::exchange(end, end + parameter.size);
    (parameter.is_replicated ? replicated : spans_).push_back(span);
  }

  slicing_ = Slicing(collectives, replicated_size);
  for (const Span& span : replicated) {
    const int64_t begin = std::max(span.offset, slicing_.begin());
    const int64_t end = std::min(span.offset + span.length, slicing_.begin() + slicing_.length());
    if (begin < end) {
      spans_.push_back({.parameter = span.parameter,
                        .offset = shape.local_size + begin - slicing_.begin(),
                        .length = end - begin,
                        .whole_offset = span.whole_offset + begin - span.offset});
    }
  }
  shape.local_size += slicing_.length();
  space_ = VectorSpace(collectives, choose_options(), shape);
}

Layout::Change Layout::compare(const std::vector<Listed>& listed) const {
  if (listed.size() != listed_.size()) {
    return Change::Other;
  }
  Change change = Change::None;
  bool has_new_memory = false;
  for (size_t i = 0; i < listed.size(); ++i) {
    const Tensor& tensor = listed[i].tensor;
    const Form& form = forms_[i];
    if (!tensor.is_same(listed_[i].tensor) || listed[i].group != listed_[i].group ||
        listed[i].shard != listed_[i].shard || is_to_train(tensor) != form.is_trainable) {
      return Change::Other;
    }
    if (!form.is_trainable) {
      continue;
    }
    if (tensor.scalar_type() != form.dtype || tensor.sizes() != form.shape) {
      return Change::Other;
    }
    if (tensor.device() != form.device) {
      change = Change::Device;
    }
    has_new_memory =
        has_new_memory || address_of(tensor) != form.address || tensor.is_conj() || tensor.is_neg();
  }
  return has_new_memory && !has_same_aliases() ? Change::Other : change;
}

// Replacing `.data` can tie two parameters together, or part them.
bool Layout::has_same_aliases() const {
  const Layout now(listed_, hand_set_, space_.collectives(), space_.shape().counts);
  const auto is_same = [](const Parameter& a, const Parameter& b) {
    return a.position == b.position && std::ranges::equal(a.aliases, b.aliases, &Tensor::is_same);
  };
  if (!std::ranges::equal(parameters_, now.parameters_, is_same)) {
    return false;
  }
  for (size_t i = 0; i < forms_.size(); ++i) {
    forms_[i].address = now.forms_[i].address;
  }
  return true;
}

at::ScalarType Layout::dtype_of(const Span& span) const {
  return c10::toRealValueType(forms_[parameters_[span.parameter].position].dtype);
}

std::vector<double> Layout::for_each_value(const std::function<double(size_t)>& number) const {
  std::vector<double> numbers;
  for (size_t i = 0; i < parameters_.size(); ++i) {
    numbers.insert(numbers.end(), parameters_[i].size, number(i));
  }
  return numbers;
}

std::vector<Tensor> Layout::leaves() const {
  std::vector<Tensor> tensors;
  tensors.reserve(parameters_.size());
  for (const Parameter& parameter : parameters_) {
    tensors.push_back(parameter.tensor);
    tensors.insert(tensors.end(), parameter.aliases.begin(), parameter.aliases.end());
  }
  return tensors;
}

std::vector<Tensor> Layout::merge_aliases(TensorList of_leaves) const {
  std::vector<Tensor> merged;
  merged.reserve(parameters_.size());
  const Tensor* next = of_leaves.begin();
  for (const Parameter& parameter : parameters_) {
    Tensor sum = *next++;
    for (size_t alias = 0; alias < parameter.aliases.size(); ++alias, ++next) {
      if (next->defined()) {
        sum = sum.defined() ? sum.to_dense().add(*next) : *next;
      }
    }
    merged.push_back(std::move(sum));
  }
  return merged;
}

Tensor Layout::coarser_than(double epsilon) const {
  if (epsilon_of(dtypes_.back()) <= epsilon) {
    return {};
  }
  Tensor mask = space_.new_vector(at::kBool);
  for_runs([&](const Span& span) { return epsilon_of(dtype_of(span)) > epsilon; },
           [&](int64_t offset, int64_t length, bool is_coarser) {
             mask.narrow(0, offset, length).fill_(is_coarser);
           });
  return mask;
}

at::IntArrayRef Layout::whole_shape(size_t position) const {
  const auto& shard = listed_[position].shard;
  return shard ? shard->whole_shape : forms_[position].shape;
}

}  // namespace torchqn::detail
