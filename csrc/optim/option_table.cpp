#include <torchqn/detail/option_table.h>

#include <algorithm>
#include <cmath>
#include <sstream>

namespace torchqn::detail {
namespace {

std::string interval_text(const Domain& domain) {
  if (std::isinf(domain.upper)) {
    return std::isinf(domain.lower) ? "finite"
                                    : c10::str(domain.has_lower ? "at least " : "above ",
                                               domain.lower, domain.has_upper ? "" : " and finite");
  }
  return c10::str("in ", domain.has_lower ? '[' : '(', domain.lower, ", ", domain.upper,
                  domain.has_upper ? ']' : ')');
}

double checked_number(const Option& option, const c10::IValue& value, const char* kind) {
  const bool is_scalar_tensor =
      value.isTensor() && value.toTensor().numel() == 1 && !value.toTensor().is_complex();
  TORCH_CHECK_TYPE(value.isDouble() || value.isInt() || is_scalar_tensor, option.name, " must be ",
                   kind, ", got ", describe(value));
  const double number =
      is_scalar_tensor ? value.toTensor().item<double>() : value.toScalar().toDouble();
  const Domain& domain = option.domain;
  TORCH_CHECK_VALUE((number > domain.lower || (domain.has_lower && number == domain.lower)) &&
                        (number < domain.upper || (domain.has_upper && number == domain.upper)),
                    option.name, " must be ", interval_text(domain), ", got ",
                    describe(is_scalar_tensor ? c10::IValue(number) : value));
  return number;
}

}  // namespace

std::string describe(const c10::IValue& value) {
  std::ostringstream text;
  if (value.isString()) {
    text << '\'' << value.toStringRef() << '\'';
  } else if (value.isTensor()) {
    text << "a " << value.toTensor().scalar_type() << " tensor of shape "
         << value.toTensor().sizes();
  } else if (value.isTuple()) {
    text << "a sequence of " << value.toTupleRef().size();
  } else if (value.isDouble()) {
    const double number = value.toDouble();
    text.precision(12);
    text << number << (std::abs(number) < 1e12 && number == std::floor(number) ? ".0" : "");
  } else {
    text << value;
  }
  return text.str();
}

c10::IValue Codec<bool>::normalize(const Option& option, const c10::IValue& value) {
  TORCH_CHECK_TYPE(value.isBool(), option.name, " must be True or False, got ", describe(value));
  return value;
}

c10::IValue Codec<double>::normalize(const Option& option, const c10::IValue& value) {
  return checked_number(option, value, "a number");
}

c10::IValue Codec<int64_t>::normalize(const Option& option, const c10::IValue& value) {
  const double number = checked_number(option, value, "an integer");
  if (value.isInt()) {
    return value;
  }
  if (option.domain.is_limit) {
    return static_cast<int64_t>(std::min(number, 0x1p62));
  }
  // Scripts often write a count as 1e4.
  TORCH_CHECK_VALUE(number == std::floor(number) && std::abs(number) < 0x1p63, option.name,
                    " must be a 64-bit integer, got ", describe(number));
  return static_cast<int64_t>(number);
}

c10::IValue encode_name(Names names, size_t index) {
  if (index >= names.size()) {
    return static_cast<int64_t>(index);
  }
  return names[index].empty() ? c10::IValue() : c10::IValue(std::string(names[index]));
}

size_t find_name(Names names, const c10::IValue& value) {
  if (!value.isNone() && (!value.isString() || value.toStringRef().empty())) {
    return names.size();
  }
  const std::string_view name = value.isNone() ? std::string_view() : value.toStringView();
  return std::ranges::find(names, name) - names.begin();
}

c10::IValue normalize_name(Names names, const Option& option, const c10::IValue& value) {
  const auto accepts = [&](size_t index) {
    return index < names.size() && ((option.domain.choices >> index) & 1U) != 0;
  };
  if (accepts(find_name(names, value))) {
    return value;
  }
  std::string choices;
  for (size_t index = 0; index < names.size(); ++index) {
    if (accepts(index)) {
      choices += (choices.empty() ? "" : ", ") + describe(encode_name(names, index));
    }
  }
  TORCH_CHECK_VALUE(false, option.name, " must be one of ", choices, "; got ", describe(value));
}

const Option* OptionList::find(std::string_view name) const {
  const auto found =
      std::ranges::find_if(table_, [&](const Option& option) { return option.name == name; });
  return found == table_.end() ? nullptr : &*found;
}

void OptionList::assign(size_t index, const c10::IValue& value) {
  Option& option = table_.at(index);
  option.value = option.normalize(option, value);
  option.is_set = true;
}

void OptionList::redefine(std::string_view name, c10::IValue initial) {
  table_.at(find(name) - table_.data()).value = std::move(initial);
}

void OptionList::inherit_values(const OptionList& defaults) {
  for (size_t i = 0; i < table_.size(); ++i) {
    if (!table_[i].is_set) {
      table_[i] = defaults.table_[i];
    }
  }
}

void OptionTable::inherit(const OptionTable& defaults) {
  inherit_values(defaults);
  const auto fill = [](auto& own, const auto& inherited) { own = own ? own : inherited; };
  fill(attachments_.callback, defaults.attachments_.callback);
  fill(attachments_.progress, defaults.attachments_.progress);
  fill(attachments_.grad_scaler, defaults.attachments_.grad_scaler);
  fill(attachments_.collectives, defaults.attachments_.collectives);
  fill(attachments_.reduce_gradients, defaults.attachments_.reduce_gradients);
}

std::unique_ptr<OptionTable> OptionTable::copy() const {
  return std::unique_ptr<OptionTable>(dynamic_cast<OptionTable*>(clone().release()));
}

}  // namespace torchqn::detail
