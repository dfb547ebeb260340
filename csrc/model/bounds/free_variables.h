#pragma once

#include "model/compact/history.h"

namespace torchqn::detail {

/// The variables that no bound holds, and the inner products of a history's rows over them. Those
/// are kept up by the pairs and the variables that come and go, since there are usually few.
class FreeVariables {
 public:
  /// Of the gradient over the free variables.
  struct Survey {
    std::vector<double> products;
    double squares;
    double greatest_speed;
  };

  /// Catches up with the history and with `origin`. It overwrites the direction and the trial
  /// point.
  Survey update(Workspace& workspace, const Point& origin, const History& history, double gamma);

  [[nodiscard]] const Gram& gram() const { return gram_; }
  /// As ops::find_free writes them.
  [[nodiscard]] const Tensor& speeds() const { return speeds_; }

  void drop_oldest_pair();
  void forget_pairs() { gram_.clear(); }
  void transfer(StateArchive& archive, int64_t most_pairs, int64_t slots);

 private:
  /// Finds the free variables, and takes in the next pair if there is one.
  Survey take_pair(Workspace& workspace, const Point& origin, const History& history, double gamma);
  /// Returns false if the variables that have left take nearly all the digits of some product.
  bool take_changes(const History& history, double gamma);

  Tensor speeds_;
  Tensor changes_;
  /// Of the oldest pairs.
  Gram gram_;
};

/// ops::columns of some rows and then of some vectors, which may be wider.
Tensor columns_with(TensorList rows, TensorList vectors, const Tensor& indices);
/// The most columns of a history to gather at a time.
int64_t most_columns(const History& history);

}  // namespace torchqn::detail
