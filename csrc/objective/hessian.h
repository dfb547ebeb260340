#pragma once

#include <torchqn/options.h>

#include <span>

#include "objective/objective.h"

namespace torchqn::detail {

/// Products with the objective's Hessian, from autograd or from differences of the gradient.
class Hessian {
 public:
  Hessian(Objective& objective, Report& report)
      : objective_(objective), space_(objective.layout().space()), report_(report) {}

  void configure(Hvp source) { source_ = source; }

  /// products[i] = the Hessian at `point` times vectors[i]. It may move the parameters. A product
  /// is not finite where the objective is not.
  void multiply(const Point& point, TensorList vectors, std::span<Tensor> products);

  /// Throws if hvp="autograd" cannot be honoured for the closure that was last called.
  void check_source() const;

  /// While it lives, attention and RNNs use the back ends that have second derivatives, if a
  /// product has failed without that. These switches of torch's are global.
  class BackendGuard {
   public:
    explicit BackendGuard(Hessian& hessian);
    BackendGuard(const BackendGuard&) = delete;
    BackendGuard& operator=(const BackendGuard&) = delete;
    ~BackendGuard();

   private:
    Hessian& hessian_;
  };

  void transfer(StateArchive& archive) {
    archive.flag("plain_backends", needs_plain_attention_);
    archive.flag("plain_rnns", needs_plain_rnns_);
  }

 private:
  struct Backends {
    bool flash_attention;
    bool efficient_attention;
    bool cudnn_attention;
    bool math_attention;
    bool cudnn;
  };

  static Backends switch_backends(Backends wanted);
  void use_plain_backends(bool of_rnns_too);
  /// Why autograd cannot be used, or null.
  [[nodiscard]] const char* obstacle() const;
  void build_graph(const Point& point);
  /// False if an operation has no second derivative; `reason` then has torch's message.
  bool try_autograd(TensorList vectors, std::span<Tensor> products, std::string& reason);
  [[nodiscard]] std::vector<std::vector<Tensor>> differentiate(TensorList directions, int64_t count,
                                                               bool together);
  void by_autograd(const Point& point, TensorList vectors, std::span<Tensor> products);
  void by_differences(const Point& point, const Tensor& vector, Tensor& product);

  Objective& objective_;
  const VectorSpace& space_;
  Report& report_;
  Hvp source_ = Hvp::Auto;
  Point probe_;
  std::optional<Backends> users_backends_;
  bool needs_plain_attention_ = false;
  bool needs_plain_rnns_ = false;
  bool can_batch_ = true;
  bool has_warned_ = false;
};

}  // namespace torchqn::detail
