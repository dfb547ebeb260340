// The machinery behind the options classes. TORCHQN_OPTION declares an option once, with its type,
// default and valid range; validation, saving, the comparison of groups and the Python binding all
// work from the table that those declarations fill.
#pragma once

#include <ATen/core/ivalue.h>
#include <torch/optim/optimizer.h>
#include <torchqn/api.h>
#include <torchqn/grad_scaler.h>
#include <torchqn/report.h>

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <limits>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

namespace torchqn::detail {

class Collectives;
class Method;

/// The values that an option accepts, among those of its type.
struct Domain {
  double lower = -std::numeric_limits<double>::infinity();
  double upper = std::numeric_limits<double>::infinity();
  bool has_lower = false;
  bool has_upper = false;
  /// Whether an integer option takes any number, and rounds it down.
  bool is_limit = false;
  /// One bit for each accepted enumerator.
  uint32_t choices = ~0U;
};

constexpr Domain at_least(double lower) { return {.lower = lower, .has_lower = true}; }
/// It may be infinite.
constexpr Domain tolerance() { return {.lower = 0, .has_lower = true, .has_upper = true}; }
/// The most of something, which programs often compute as a fraction of another count.
constexpr Domain limit() {
  return {.lower = 1, .has_lower = true, .has_upper = true, .is_limit = true};
}
constexpr Domain positive() { return {.lower = 0}; }
constexpr Domain inside(double lower, double upper) { return {.lower = lower, .upper = upper}; }
/// [0, 1)
constexpr Domain fraction() { return {.lower = 0, .upper = 1, .has_lower = true}; }
constexpr Domain from_to(double lower, double upper) {
  return {.lower = lower, .upper = upper, .has_lower = true, .has_upper = true};
}

template <class... Enum>
constexpr Domain one_of(Enum... choices) {
  return {.choices = ((1U << static_cast<unsigned>(choices)) | ...)};
}

/// An option's value as Python would spell it.
struct Option {
  const char* name;
  c10::IValue value;
  Domain domain;
  /// Returns a value in its usual form, or throws an error that names the option and the value.
  c10::IValue (*normalize)(const Option&, const c10::IValue&);
  /// False while it has its default, which lets a group inherit the optimizer's value.
  bool is_set = false;
};

/// Converts between a C++ type and its form in the table.
template <class T>
struct Codec;

template <class T>
struct TORCHQN_API PlainCodec {
  static c10::IValue encode(T value) { return value; }
  static T decode(const c10::IValue& value) { return value.to<T>(); }
};

template <>
struct TORCHQN_API Codec<bool> : PlainCodec<bool> {
  static c10::IValue normalize(const Option& option, const c10::IValue& value);
};

template <>
struct TORCHQN_API Codec<int64_t> : PlainCodec<int64_t> {
  static c10::IValue normalize(const Option& option, const c10::IValue& value);
};

template <>
struct TORCHQN_API Codec<double> : PlainCodec<double> {
  static c10::IValue normalize(const Option& option, const c10::IValue& value);
};

template <>
struct TORCHQN_API Codec<at::ScalarType> {
  static c10::IValue encode(at::ScalarType dtype);
  static at::ScalarType decode(const c10::IValue& value);
  static c10::IValue normalize(const Option& option, const c10::IValue& value);
};

template <class T>
struct Codec<std::optional<T>> {
  static c10::IValue encode(const std::optional<T>& value) {
    return value ? Codec<T>::encode(*value) : c10::IValue();
  }
  static std::optional<T> decode(const c10::IValue& value) {
    return value.isNone() ? std::nullopt : std::optional<T>(Codec<T>::decode(value));
  }
  static c10::IValue normalize(const Option& option, const c10::IValue& value) {
    return value.isNone() ? value : Codec<T>::normalize(option, value);
  }
};

/// The names of an enum's values, in order. An empty name stands for Python's None.
template <class Enum>
inline constexpr auto kNames = nullptr;

using Names = std::span<const std::string_view>;
TORCHQN_API c10::IValue encode_name(Names names, size_t index);
/// `names.size()` if the value is none of them.
TORCHQN_API size_t find_name(Names names, const c10::IValue& value);
TORCHQN_API c10::IValue normalize_name(Names names, const Option& option, const c10::IValue& value);

template <class Enum>
  requires std::is_enum_v<Enum>
struct Codec<Enum> {
  static c10::IValue encode(Enum value) {
    return encode_name(kNames<Enum>, static_cast<size_t>(value));
  }
  static Enum decode(const c10::IValue& value) {
    return static_cast<Enum>(find_name(kNames<Enum>, value));
  }
  static c10::IValue normalize(const Option& option, const c10::IValue& value) {
    return normalize_name(kNames<Enum>, option, value);
  }
};

/// A value as an error message shows it.
TORCHQN_API std::string describe(const c10::IValue& value);

/// The bytes that a memory option allows on a device. Its value may be None.
TORCHQN_API int64_t memory_limit_on(at::Device device, const c10::IValue& option);

/// A callback that says whether to stop, from one that may return nothing.
template <class Argument, class Function>
std::function<bool(const Argument&)> as_callback(Function function) {
  if constexpr (std::is_void_v<std::invoke_result_t<Function, const Argument&>>) {
    return [function = std::move(function)](const Argument& argument) mutable {
      function(argument);
      return false;
    };
  } else {
    return function;
  }
}

/// Where a progress bar goes.
using Write = std::function<void(const std::string&)>;
TORCHQN_API void write_to_standard_error(const std::string& text);

/// What an optimizer works with but does not save.
struct Attachments {
  std::function<bool(const Report&)> callback;
  Write progress;
  std::shared_ptr<GradScaler> grad_scaler;
  std::shared_ptr<const Collectives> collectives;
  /// True if empty.
  std::optional<bool> reduce_gradients;
};

/// The options that a class has declared with TORCHQN_OPTION.
class TORCHQN_API OptionList {
 public:
  [[nodiscard]] const std::vector<Option>& table() const { return table_; }
  /// Null if there is no option of that name.
  [[nodiscard]] const Option* find(std::string_view name) const;
  void assign(size_t index, const c10::IValue& value);

 protected:
  template <class T>
  size_t declare(const char* name, const T& initial, Domain domain = {}) {
    table_.push_back({.name = name,
                      .value = Codec<T>::encode(initial),
                      .domain = domain,
                      .normalize = Codec<T>::normalize});
    return table_.size() - 1;
  }

  /// Gives a shared option another default in one class.
  void redefine(std::string_view name, c10::IValue initial);
  void inherit_values(const OptionList& defaults);

 private:
  std::vector<Option> table_;
};

/// The base of every optimizer's options.
class TORCHQN_API OptionTable : public torch::optim::OptimizerOptions, public OptionList {
 public:
  /// The name of the optimizer that these options are for.
  [[nodiscard]] virtual const char* optimizer_name() const = 0;

  /// Picks and configures the optimizer's parts. It runs at every step.
  virtual void assemble(Method& method) const = 0;

  [[nodiscard]] const Attachments& attachments() const { return attachments_; }
  Attachments& attachments() { return attachments_; }

  /// Takes from `defaults` whatever has not been set here.
  void inherit(const OptionTable& defaults);
  [[nodiscard]] std::unique_ptr<OptionTable> copy() const;

 private:
  Attachments attachments_;
};

}  // namespace torchqn::detail

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are a type and a name

/// Declares `Type name() const` and the chainable, checking setter `name(value)`. The remaining
/// arguments are the default and, if not every value is valid, a Domain.
#define TORCHQN_OPTION(Type, name, ...)                                          \
 public:                                                                         \
  Self& name(const Type& value) {                                                \
    this->assign(name##_, ::torchqn::detail::Codec<Type>::encode(value));        \
    return static_cast<Self&>(*this);                                            \
  }                                                                              \
  [[nodiscard]] Type name() const {                                              \
    return ::torchqn::detail::Codec<Type>::decode(this->table()[name##_].value); \
  }                                                                              \
                                                                                 \
 private:                                                                        \
  size_t name##_ = this->template declare<Type>(#name, __VA_ARGS__)

/// Declares a limit on memory, whose default follows the device: 4 GiB on the CPU, and half of a
/// GPU's memory. `name(device)` gives the bytes that are allowed there.
#define TORCHQN_MEMORY_OPTION(name)                                                    \
 public:                                                                               \
  Self& name(const std::optional<int64_t>& bytes) {                                    \
    this->assign(name##_, bytes);                                                      \
    return static_cast<Self&>(*this);                                                  \
  }                                                                                    \
  [[nodiscard]] int64_t name(at::Device device = at::kCPU) const {                     \
    return ::torchqn::detail::memory_limit_on(device, this->table()[name##_].value);   \
  }                                                                                    \
                                                                                       \
 private:                                                                              \
  size_t name##_ = this->template declare<std::optional<int64_t>>(#name, std::nullopt, \
                                                                  ::torchqn::detail::at_least(1))

/// Opens the options class of one optimizer.
#define TORCHQN_OPTIONS_OF(Name)                                              \
 public:                                                                      \
  [[nodiscard]] const char* optimizer_name() const override { return #Name; } \
  void assemble(::torchqn::detail::Method& method) const override;            \
  explicit Name##Options(double lr) : Name##Options() { this->lr(lr); }

// NOLINTEND(bugprone-macro-parentheses)
