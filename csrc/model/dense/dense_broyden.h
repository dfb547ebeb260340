#pragma once

#include <torchqn/bfgs.h>

#include "model/dense/dense_model.h"

namespace torchqn::detail {

/// A dense inverse Hessian H with the updates of Broyden's class and of Greenstadt. An iteration
/// passes over it twice: for Hy, and for the update, which also yields the next Hg.
class DenseBroyden final : public DenseModel {
 public:
  /// What each update chooses for itself.
  enum class Scaling : std::uint8_t { None, Matrix, MatrixAndPhi };

  struct Config {
    Update update = Update::BFGS;
    double phi = 1;
    std::optional<bool> initial_scaling;
    Scaling scaling = Scaling::None;
    /// Whether a matrix that is far too large is shrunk, as a self-scaled one always is.
    bool shrinks = false;
    int64_t max_bytes;
    /// What to use if the matrix is refused.
    const char* alternative = "LBFGS (or SSBroyden or NAQ with a history_size)";
  };

  using DenseModel::DenseModel;
  void configure(Config config);

  Direction direction(Workspace& workspace, const Point& origin) override;
  bool update(Workspace& workspace, Pair& pair) override;
  void inverse_product(Tensor& out, const Tensor& vector) override;
  Spectrum spectrum() override;
  void transfer(StateArchive& archive) override;

 private:
  /// A pair as whole vectors, with Hy and their inner products.
  struct Secant {
    Tensor s;
    Tensor y;
    Tensor hy;
    double ss;
    double sy;
    double yy;
    double yhy;
    std::optional<double> sbs;
  };

  /// H becomes scale H + sum_k weights[k] terms[k] terms[k]'.
  struct Change {
    double scale;
    std::vector<Tensor> terms;
    std::vector<double> weights;
  };

  [[nodiscard]] Change broyden_change(const Secant& secant) const;
  [[nodiscard]] Change greenstadt_change(const Secant& secant) const;

  Config config_{};
  /// The factor by which H has been shrunk and not yet enlarged again.
  double shrinkage_ = 1;
  /// Hg for the point with this id.
  Tensor product_;
  uint64_t product_id_ = 0;
};

}  // namespace torchqn::detail
