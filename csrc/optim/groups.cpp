#include "optim/groups.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>

#include <algorithm>
#include <bit>

#include "ops/ops.h"

namespace torchqn::detail {
namespace {

/// A multiplicative hash. Unlike std::hash it is the same everywhere, as a saved or exchanged
/// digest must be.
class Digest {
 public:
  Digest& add(uint64_t word) {
    state_ = (std::rotl(state_, 23) ^ word) * kPrime;
    return *this;
  }

  Digest& add(std::string_view text) {
    for (const char letter : text) {
      add(static_cast<unsigned char>(letter));
    }
    return *this;
  }

  /// It leaves out the values of tensors, which `add_tensors` takes.
  Digest& add_value(const c10::IValue& value) {
    if (value.isString()) {
      return add(value.toStringView());
    }
    if (value.isTuple()) {
      for (const c10::IValue& item : value.toTupleRef().elements()) {
        add_value(item);
      }
      return *this;
    }
    return value.isScalar() ? add(std::bit_cast<uint64_t>(value.toScalar().toDouble())) : add(1);
  }

  /// A tensor's entries are summed as integers on its device, which is exact in any order.
  Digest& add_tensors(const c10::IValue& value) {
    if (value.isTuple()) {
      for (const c10::IValue& item : value.toTupleRef().elements()) {
        add_tensors(item);
      }
    } else if (value.isTensor() && !value.toTensor().key_set().has(c10::DispatchKey::Python)) {
      const Tensor& tensor = value.toTensor();
      const Tensor values = tensor.new_empty({tensor.numel()}, ops::wide_dtype(tensor.device()));
      values.view(tensor.sizes()).copy_(tensor.detach());
      const Tensor words = values.view(at::kInt).to(at::kLong);
      // Scattered factors keep two changes from cancelling. The products may wrap around.
      const Tensor places = at::arange(1, words.numel() + 1, words.options()) * int64_t{kPrime};
      const Tensor factors = (places ^ places.bitwise_right_shift(19)).bitwise_or(1);
      add(static_cast<uint64_t>((words * factors).sum().item<int64_t>()));
    }
    return *this;
  }

  /// It has 52 bits, so that ranks can exchange it as a float64.
  [[nodiscard]] int64_t value() const {
    return static_cast<int64_t>((state_ ^ (state_ << 32U)) >> 12U);
  }

 private:
  static constexpr uint64_t kPrime = 0x100000001b3;

  uint64_t state_ = 0xcbf29ce484222325;
};

bool has_tensors(const Groups& groups, size_t group) {
  return std::ranges::binary_search(groups.listed, group, {}, &Listed::group);
}

Digest& add_option(Digest& digest, const Groups& groups, size_t index) {
  for (const OptionTable* options : groups.options) {
    digest.add_value(options->table()[index].value);
  }
  return digest;
}

int64_t shapes_digest(const Layout& layout) {
  Digest digest;
  for (const Parameter& parameter : layout.parameters()) {
    digest.add(layout.listed()[parameter.position].group)
        .add(static_cast<uint64_t>(parameter.tensor.scalar_type()))
        .add(parameter.is_replicated ? "replicated" : "sharded");
    for (const int64_t length : layout.whole_shape(parameter.position)) {
      digest.add(length);
    }
  }
  return digest.value();
}

}  // namespace

void check_groups(const Groups& groups) {
  const std::vector<Option>& common = groups.common().table();
  for (size_t group = groups.lead + 1; group < groups.options.size(); ++group) {
    for (size_t i = 0; has_tensors(groups, group) && i < common.size(); ++i) {
      const std::string_view name = common[i].name;
      const c10::IValue& value = groups.options[group]->table()[i].value;
      TORCH_CHECK_VALUE(
          name == "lr" || name == "weight_decay" || name == "bounds" || value == common[i].value,
          "all groups share one model, so they must agree on ", name, "; group ", groups.lead,
          " has ", describe(common[i].value), " and group ", group, " has ", describe(value));
    }
  }
}

std::vector<c10::IValue> values_by_group(const Groups& groups, std::string_view name) {
  std::vector<c10::IValue> values;
  for (size_t group = 0; group < groups.options.size(); ++group) {
    const Option* option =
        (has_tensors(groups, group) ? *groups.options[group] : groups.common()).find(name);
    values.push_back(option == nullptr ? c10::IValue() : option->value);
  }
  return values;
}

int64_t options_digest(const Groups& groups) {
  // This word makes every digest differ from those of format 1, so a run that had ended under that
  // format's tests is taken up again.
  Digest digest;
  digest.add("examined");
  const std::vector<Option>& table = groups.common().table();
  for (size_t i = 0; i < table.size(); ++i) {
    if (const std::string_view name = table[i].name; name != "max_iter" && name != "max_eval") {
      add_option(digest, groups, i);
    }
  }
  for (const c10::IValue& bounds : values_by_group(groups, "bounds")) {
    digest.add_tensors(bounds);
  }
  return digest.value();
}

bool check_ranks(const Groups& groups, const Layout& layout) {
  const OptionTable& common = groups.common();
  const bool has_callback = static_cast<bool>(common.attachments().callback);
  if (!layout.space().collectives().is_distributed()) {
    return has_callback;
  }
  const auto& scaler = common.attachments().grad_scaler;
  std::vector<std::pair<const char*, int64_t>> facts = {
      {"the class of the optimizer", Digest().add(common.optimizer_name()).value()},
      {"the shapes, dtypes or groups of the trainable parameters", shapes_digest(layout)},
      {"reduce_gradients", common.attachments().reduce_gradients.value_or(true) ? 1 : 0},
      {"grad_scaler", Digest().add_value(scaler ? scaler->scale : 0.0).value()}};
  for (size_t i = 0; i < common.table().size(); ++i) {
    Digest digest;
    facts.emplace_back(common.table()[i].name, add_option(digest, groups, i).value());
  }
  // The message has one length for every class, or ranks with different ones could not exchange it.
  // A fact is the same on all ranks if its maximum and its minimum are equal.
  constexpr size_t kMostFacts = 40;
  std::array<double, (2 * kMostFacts) + 1> message{};
  TORCH_INTERNAL_ASSERT(facts.size() <= kMostFacts);
  for (size_t i = 0; i < facts.size(); ++i) {
    message[2 * i] = static_cast<double>(facts[i].second);
    message[(2 * i) + 1] = -message[2 * i];
  }
  message.back() = has_callback ? 1 : 0;
  layout.space().readback().add_flags(message).fetch();
  for (size_t i = 0; i < facts.size(); ++i) {
    TORCH_CHECK_VALUE(message[2 * i] == -message[(2 * i) + 1],
                      "the ranks of process_group differ in ", facts[i].first);
  }
  return message.back() != 0;
}

}  // namespace torchqn::detail
