#include "checkpoint/snapshot.h"

#include <ATen/ops/zeros.h>

#include <algorithm>

#include "checkpoint/migration.h"

namespace torchqn::detail {
namespace {

std::vector<int64_t> with_slots(std::optional<int64_t> slots, std::vector<int64_t> shape) {
  if (slots) {
    shape.insert(shape.begin(), *slots);
  }
  return shape;
}

std::string shape_text(const Layout& layout, size_t position) {
  return c10::str(layout.whole_shape(position));
}

const c10::IValue& field(const Fields& fields, const std::string& name) {
  const auto found = fields.find(name);
  TORCHQN_CHECK_STATE(found != fields.end(), "'", name, "' is missing");
  return found->second;
}

class Writer final : public StateArchive {
 public:
  Writer(const Layout& layout, FlatParameters& parameters, Snapshot& snapshot, Extent extent)
      : layout_(layout), parameters_(parameters), snapshot_(snapshot), extent_(extent) {}

  [[nodiscard]] bool is_loading() const override { return false; }
  void flag(const std::string& name, bool& value) override { snapshot_.shared[name] = value; }
  void integer(const std::string& name, int64_t& value, int64_t /*most*/) override {
    snapshot_.shared[name] = value;
  }
  void real(const std::string& name, double& value, double /*least*/) override {
    snapshot_.shared[name] = value;
  }

  int64_t slots(const std::string& name, int64_t used, int64_t capacity,
                double padded_bytes) override {
    constexpr double kMostPaddingAlone = 256U << 20U;
    const VectorSpace& space = layout_.space();
    const bool is_distributed =
        space.collectives().identity() != nullptr || space.shape().is_sharded;
    const int64_t slots =
        extent_ == Extent::Padded && (is_distributed || padded_bytes <= kMostPaddingAlone)
            ? capacity
            : used;
    snapshot_.shared[name] = slots;
    return slots;
  }

  void vector(const std::string& name, Tensor& vector) override {
    snapshot_.shared["has_" + name] = vector.defined();
    const std::vector<Tensor> saved = new_fields(name, std::nullopt, layout_.space().dtype());
    if (vector.defined() && extent_ != Extent::Names) {
      copy(vector, [&](size_t index) { return saved[index]; });
    }
  }

  void rows(const std::string& name, const Row& row, int64_t used, int64_t slots,
            at::ScalarType dtype) override {
    const std::vector<Tensor> saved = new_fields(name, slots, dtype);
    for (int64_t i = 0; i < used && extent_ != Extent::Names; ++i) {
      copy(row(i), [&](size_t index) { return saved[index][i]; });
    }
  }

  void matrix(const std::string& name, Tensor& matrix, int64_t used, int64_t slots) override {
    const Tensor saved = at::zeros({slots, slots}, at::TensorOptions(at::kDouble).device(device()));
    if (used > 0 && extent_ != Extent::Names) {
      saved.narrow(0, 0, used).narrow(1, 0, used).copy_(matrix.cpu());
    }
    snapshot_.shared[name] = saved;
  }

 private:
  /// A device that holds a history seldom has room for a second one.
  [[nodiscard]] at::Device device() const {
    return extent_ == Extent::Names ? at::kMeta : at::kCPU;
  }

  std::vector<Tensor> new_fields(const std::string& name, std::optional<int64_t> slots,
                                 at::ScalarType dtype) {
    std::vector<Tensor> saved;
    for (const Parameter& parameter : layout_.parameters()) {
      saved.push_back(
          at::zeros(with_slots(slots, parameter.shape), at::TensorOptions(dtype).device(device())));
      snapshot_.parameters[parameter.position][name] = saved.back();
    }
    return saved;
  }

  template <class Target>
  void copy(const Tensor& vector, const Target& target) const {
    const std::vector<Tensor> pieces = parameters_.split(vector);
    for (size_t index = 0; index < pieces.size(); ++index) {
      target(index).copy_(pieces[index]);
    }
  }

  const Layout& layout_;
  FlatParameters& parameters_;
  Snapshot& snapshot_;
  Extent extent_;
};

class Reader final : public StateArchive {
 public:
  Reader(const Layout& layout, FlatParameters& parameters, const Snapshot& snapshot)
      : layout_(layout), parameters_(parameters), snapshot_(snapshot) {}

  [[nodiscard]] bool is_loading() const override { return true; }
  [[nodiscard]] bool predates(const std::string& name) const override {
    return detail::predates(snapshot_.shared, name);
  }

  void flag(const std::string& name, bool& value) override {
    const c10::IValue& saved = field(snapshot_.shared, name);
    TORCHQN_CHECK_STATE(saved.isBool(), "'", name, "' must be True or False, got ",
                        describe(saved));
    value = saved.toBool();
  }

  void integer(const std::string& name, int64_t& value, int64_t most) override {
    const c10::IValue& saved = field(snapshot_.shared, name);
    TORCHQN_CHECK_STATE(saved.isInt() && saved.toInt() >= 0 && saved.toInt() <= most, "'", name,
                        "' must be an integer from 0 to ", most, ", got ", describe(saved));
    value = saved.toInt();
  }

  void real(const std::string& name, double& value, double least) override {
    const c10::IValue& saved = field(snapshot_.shared, name);
    TORCHQN_CHECK_STATE(
        saved.isDouble() && saved.toDouble() >= least && saved.toDouble() <= kLargest, "'", name,
        "' must be a finite float", least == 0 ? " of at least 0" : "", ", got ", describe(saved));
    value = saved.toDouble();
  }

  int64_t slots(const std::string& name, int64_t used, int64_t capacity,
                double /*padded_bytes*/) override {
    int64_t slots = 0;
    integer(name, slots, capacity);
    TORCHQN_CHECK_STATE(slots >= used, "'", name, "' is ", slots, ", but ", used, " are in use");
    return slots;
  }

  void vector(const std::string& name, Tensor& vector) override {
    bool is_present = false;
    flag("has_" + name, is_present);
    const std::vector<Tensor> saved = fields(name, std::nullopt, layout_.space().dtype());
    if (is_present) {
      parameters_.join(vector, saved);
    }
  }

  void rows(const std::string& name, const Row& row, int64_t used, int64_t slots,
            at::ScalarType dtype) override {
    const std::vector<Tensor> saved = fields(name, slots, dtype);
    Tensor vector;
    for (int64_t i = 0; i < used; ++i) {
      std::vector<Tensor> pieces;
      pieces.reserve(saved.size());
      for (const Tensor& tensor : saved) {
        pieces.push_back(tensor[i]);
      }
      parameters_.join(vector, pieces);
      row(i).copy_(vector);
    }
  }

  void matrix(const std::string& name, Tensor& matrix, int64_t used, int64_t slots) override {
    const c10::IValue& value = field(snapshot_.shared, name);
    // As format 1 has it from a device without float64.
    const bool is_narrow = value.isTensor() && value.toTensor().scalar_type() == at::kFloat;
    const Tensor saved =
        checked("'" + name + "'", value, {slots, slots}, is_narrow ? at::kFloat : at::kDouble)
            .cpu();
    TORCHQN_CHECK_STATE(saved.equal(saved.t()), "'", name, "' is not symmetric");
    matrix = used == 0 ? Tensor()
                       : saved.new_empty({used, used}, at::kDouble)
                             .copy_(saved.narrow(0, 0, used).narrow(1, 0, used));
  }

 private:
  static Tensor checked(const std::string& what, const c10::IValue& value, at::IntArrayRef shape,
                        at::ScalarType dtype) {
    TORCHQN_CHECK_STATE(value.isTensor() && value.toTensor().layout() == at::kStrided &&
                            !value.toTensor().is_meta() && value.toTensor().sizes() == shape &&
                            value.toTensor().scalar_type() == dtype,
                        what, " must be a dense ", dtype, " tensor of shape ", shape, ", got ",
                        describe(value));
    Tensor tensor = value.toTensor().detach();
    // A small file can claim any size through a stride of 0.
    TORCHQN_CHECK_STATE(!tensor.is_cpu() || tensor.nbytes() <= tensor.storage().nbytes(), what,
                        " has less data than its shape needs");
    TORCHQN_CHECK_STATE(tensor.numel() == 0 || (std::isfinite(tensor.max().item<double>()) &&
                                                std::isfinite(tensor.min().item<double>())),
                        what, " holds a NaN or an infinity");
    return tensor;
  }

  [[nodiscard]] std::vector<Tensor> fields(const std::string& name, std::optional<int64_t> slots,
                                           at::ScalarType dtype) const {
    std::vector<Tensor> saved;
    for (const Parameter& parameter : layout_.parameters()) {
      const Fields& own = snapshot_.parameters[parameter.position];
      const std::string what = c10::str("'", name, "' of parameter ", parameter.position);
      TORCHQN_CHECK_STATE(own.contains(name), what, " is missing");
      saved.push_back(checked(what, own_rows(own.at(name), parameter, slots ? 1 : 0),
                              with_slots(slots, parameter.shape), dtype));
    }
    return saved;
  }

  /// A sharded parameter also accepts the state of the whole.
  [[nodiscard]] c10::IValue own_rows(const c10::IValue& value, const Parameter& parameter,
                                     int64_t dim) const {
    const auto& shard = layout_.listed()[parameter.position].shard;
    if (shard && value.isTensor() && value.toTensor().dim() > dim &&
        value.toTensor().size(dim) == shard->whole_shape[0]) {
      return value.toTensor().narrow(dim, shard->first_row, parameter.shape[0]);
    }
    return value;
  }

  const Layout& layout_;
  FlatParameters& parameters_;
  const Snapshot& snapshot_;
};

}  // namespace

Snapshot write_snapshot(const char* optimizer, const Layout& layout, FlatParameters& parameters,
                        const Transfer& transfer, Extent extent) {
  Snapshot snapshot = {.shared = {{"format_version", kFormatVersion}, {"optimizer", optimizer}},
                       .parameters = std::vector<Fields>(layout.listed().size())};
  for (size_t position = 0; position < layout.listed().size(); ++position) {
    if (layout.is_trainable(position)) {
      snapshot.parameters[position]["shape"] = shape_text(layout, position);
      if (!layout.listed()[position].tensor.requires_grad()) {
        snapshot.parameters[position]["is_hand_set"] = true;
      }
    }
  }
  Writer writer(layout, parameters, snapshot, extent);
  transfer(writer);
  return snapshot;
}

void check_origin(const Fields& shared, const char* optimizer) {
  TORCHQN_CHECK_STATE(shared.contains("format_version"),
                      "it has no 'format_version', so it is not the state of a torchqn optimizer");
  const c10::IValue& version = shared.at("format_version");
  TORCHQN_CHECK_STATE(version.isInt() && version.toInt() >= 1 && version.toInt() <= kFormatVersion,
                      "its 'format_version' is ", describe(version),
                      ", and this torchqn reads only versions 1 to ", kFormatVersion);
  const c10::IValue& name = field(shared, "optimizer");
  TORCHQN_CHECK_STATE(name.isString() && name.toStringRef() == optimizer,
                      "it was saved by the optimizer ", describe(name), ", and this is '",
                      optimizer, "'");
}

TensorSet hand_set_in(const Snapshot& snapshot, const std::vector<Listed>& listed) {
  TensorSet tensors;
  for (size_t position = 0; position < std::min(listed.size(), snapshot.parameters.size());
       ++position) {
    const Tensor& tensor = listed[position].tensor;
    if (snapshot.parameters[position].contains("is_hand_set") && !tensor.requires_grad()) {
      tensors.emplace(tensor.unsafeGetTensorImpl(), tensor);
    }
  }
  return tensors;
}

void read_snapshot(const Snapshot& snapshot, const Layout& layout, FlatParameters& parameters,
                   const Transfer& transfer) {
  TORCHQN_CHECK_STATE(snapshot.parameters.size() == layout.listed().size(), "it is for ",
                      snapshot.parameters.size(), " parameters, and the optimizer has ",
                      layout.listed().size());
  for (size_t position = 0; position < layout.listed().size(); ++position) {
    const Fields& own = snapshot.parameters[position];
    TORCHQN_CHECK_STATE(own.contains("shape") == layout.is_trainable(position), "parameter ",
                        position,
                        layout.is_trainable(position) ? " is trainable, but has no saved 'shape'"
                                                      : " is frozen, but was trainable when saved");
    TORCHQN_CHECK_STATE(!layout.is_trainable(position) ||
                            (own.at("shape").isString() &&
                             own.at("shape").toStringRef() == shape_text(layout, position)),
                        "parameter ", position, " has shape ", shape_text(layout, position),
                        ", but was saved with shape ", describe(own.at("shape")));
  }
  Snapshot migrated = snapshot;
  migrate_shared(migrated.shared);
  Reader reader(layout, parameters, migrated);
  transfer(reader);
}

}  // namespace torchqn::detail
