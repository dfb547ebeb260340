#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "model/algebra/gram.h"
#include "model/model.h"
#include "model/row_blocks.h"
#include "model/sample_store.h"

namespace torchqn::detail {

/// The ring of pairs of a compact model, with their inner products. Each vector is an allocation of
/// its own, so the ring grows without copying, and takes in a pair by exchanging it for the oldest.
/// On a device without fused kernels they are rows of matrices instead, and a pair is copied in.
class History {
 public:
  struct Config {
    int64_t capacity;
    /// The dtype of the stored pairs, if narrower than the vectors'.
    std::optional<at::ScalarType> dtype = std::nullopt;
    /// Whether the products with each new s are needed, as well as those with each new y.
    bool is_complete = true;
  };

  /// The rows that a new pair is multiplied with. Storing it takes only those that would remain
  /// beside it, which spares reading the oldest pair of a full history.
  enum class Against : std::uint8_t { All, Remaining };

  /// The products of a pair with the last `rows` rows, and then with its own s and y.
  struct Candidate {
    static constexpr int64_t kWithGradient = 0;
    static constexpr int64_t kWithY = 1;
    static constexpr int64_t kWithS = 2;

    [[nodiscard]] double sy() const { return products.at(rows, kWithY); }
    [[nodiscard]] double yy() const { return products.at(rows + 1, kWithY); }
    [[nodiscard]] double ss() const { return products.at(rows, kWithS); }
    [[nodiscard]] double sg() const { return products.at(rows, kWithGradient); }

    Products products;
    int64_t rows;
  };

  explicit History(const VectorSpace& space);
  void configure(Config config);

  [[nodiscard]] const VectorSpace& space() const { return space_; }
  [[nodiscard]] int64_t capacity() const { return config_.capacity; }
  [[nodiscard]] int64_t pairs() const { return gram_.pairs(); }
  /// s_0, y_0, s_1, y_1, ..., oldest first.
  [[nodiscard]] TensorList rows() const { return rows_; }
  [[nodiscard]] const Gram& gram() const { return gram_; }
  /// The Gram matrix with every entry. If they are not kept up, it takes a pass over the history.
  [[nodiscard]] Gram complete_gram() const;
  /// Changes whenever the pairs do.
  [[nodiscard]] uint64_t version() const { return version_; }

  /// The one pass that forms a pair and takes its products, and those of the next gradient.
  Candidate examine(Pair& pair, Against against = Against::All);
  /// Stores the pair that was last examined.
  void push(Pair& pair, const Candidate& candidate);
  /// The s of the pair that was last examined, in the dtype of the rows.
  [[nodiscard]] const Tensor& examined_s(const Pair& pair) const {
    return copies_pairs() ? spare_s_ : pair.s;
  }

  /// The products of the rows with a point's gradient.
  const std::vector<double>& products_with(const Point& point);
  [[nodiscard]] std::vector<double> products_with(const Tensor& vector) const;
  /// Supplies what `products_with(point)` would compute.
  void remember(const Point& point, std::vector<double> products);

  /// Empties the history, and has `fill` write up to `capacity` new s and y, in the vectors that
  /// the old ones had. Those that `keep` approves of are stored. Returns how many were not.
  using Keep = std::function<bool(double ss, double sy, double yy)>;
  int64_t refill(const SampleStore::Fill& fill, const Keep& keep);

  void clear();
  /// Returns for how many pairs it has saved room.
  int64_t transfer(StateArchive& archive);
  /// Fills in the products that have not been kept up, if they are needed now.
  void complete();

 private:
  [[nodiscard]] at::ScalarType dtype() const { return config_.dtype.value_or(space_.dtype()); }
  [[nodiscard]] bool is_narrow() const { return dtype() != space_.dtype(); }
  [[nodiscard]] bool copies_pairs() const { return is_narrow() || is_in_blocks_; }
  /// Memory for a row that the history does not have yet, counted from the oldest pair's s.
  Tensor new_row(int64_t row);
  void start_ring_anew();
  Products products_by_difference(Pair& pair, TensorList old_rows);
  [[nodiscard]] int64_t remaining_rows() const { return 2 * std::min(pairs(), capacity() - 1); }
  [[nodiscard]] Products all_products() const;
  void drop_oldest();
  void touch();

  const VectorSpace& space_;
  Config config_ = {.capacity = 0};
  bool is_in_blocks_;
  RowBlocks blocks_;
  /// The place of the oldest pair in a ring of `capacity + 1`. In blocks, the rounding of a
  /// direction depends on it, so it is saved.
  int64_t start_ = 0;
  std::vector<Tensor> rows_;
  Gram gram_;
  bool gram_is_complete_ = true;
  uint64_t version_ = 0;
  /// Where a pair is copied, and rounded, before it is known whether to keep it.
  Tensor spare_s_;
  Tensor spare_y_;
  std::vector<double> gradient_products_;
  uint64_t gradient_id_ = 0;
};

/// A Gram matrix as a float64 tensor on the host.
Tensor to_tensor(const Gram& gram);
/// The inverse of that. An undefined tensor has no rows.
Gram to_gram(const Tensor& matrix);

}  // namespace torchqn::detail
