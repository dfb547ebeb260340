// J is often too large to form, so each function here goes through it in tiles and adds up their
// shares. J'J is the sum of T'T over tiles of rows, and JJ' that of TT' over tiles of columns. A
// triangular factor takes tiles too: the R of [R; T] is that of all rows so far. The ranks' sums
// are then added, and their triangles stacked and factored once more.
#include "model/gauss_newton/solvers/normal_matrices.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/geqrf.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/ormqr.h>
#include <ATen/ops/where.h>
#include <ATen/record_function.h>

#include "residuals/jacobian/forms/part_products.h"
#include "residuals/jacobian/forms/sparse_jacobian.h"

namespace torchqn::detail {
namespace {

/// A panel is tall enough for a fast matrix product, and wastes little on the diagonal. A device
/// wants few launches more than it wants a warm cache.
int64_t panel_height(const Tensor& like) { return like.is_cpu() ? 128 : 1024; }

/// The length of the sums in one product of tiles.
int64_t tile_depth(at::Device device) { return device.is_cpu() ? 512 : 4096; }

/// A tile of a wide Jacobian has few rows, so that it is never all of it. That of a narrow one
/// has many, so that it is worth the calls.
int64_t tile_height(int64_t columns, at::Device device) {
  constexpr int64_t kMostValues = int64_t{1} << 22U;
  constexpr int64_t kLeastValues = int64_t{1} << 15U;
  return std::clamp(tile_depth(device), kLeastValues / (1 + columns),
                    1 + (kMostValues / (1 + columns)));
}

/// Adds the lower triangle of X X'. ATen has no symmetric product, so it goes panel by panel.
void add_outer_products(const Tensor& sum, const Tensor& x) {
  if (x.size(0) <= panel_height(x)) {
    sum.addmm_(x, x.t());
    return;
  }
  for (int64_t top = 0; top < x.size(0); top += panel_height(x)) {
    const int64_t bottom = std::min(top + panel_height(x), x.size(0));
    sum.slice(0, top, bottom)
        .slice(1, 0, bottom)
        .addmm_(x.slice(0, top, bottom), x.slice(0, 0, bottom).t());
  }
}

/// Adds the lower triangle of the products of one parameter's rows, a panel of rows at a time.
void add_from_factors(const Tensor& sum, const std::vector<const JacobianPart*>& parts,
                      double weight) {
  for (size_t a = 0; a < parts.size(); ++a) {
    const int64_t height = std::max<int64_t>(1, panel_height(sum) / parts[a]->left.size(1));
    for (int64_t top = 0; top < parts[a]->rows(); top += height) {
      const JacobianPart panel = parts[a]->some_rows(top, std::min(height, parts[a]->rows() - top));
      for (size_t b = 0; b <= a; ++b) {
        const JacobianPart earlier =
            parts[b]->some_rows(0, a == b ? top + panel.rows() : parts[b]->rows());
        const Tensor target = sum.narrow(0, panel.first_row, panel.rows())
                                  .narrow(1, earlier.first_row, earlier.rows());
        // All terms go into one product, which on a device is a few launches for the whole panel.
        const auto products = [](const Tensor& one, const Tensor& other) {
          return one.flatten(0, 1).mm(other.flatten(0, 1).t());
        };
        const Tensor lefts = products(panel.left, earlier.left);
        const Tensor rights = products(panel.right, earlier.right);
        if (lefts.sizes() == target.sizes()) {
          target.addcmul_(lefts, rights, weight);
        } else {
          target.add_(lefts.mul_(rights)
                          .unflatten(0, {panel.rows(), -1})
                          .sum(1)
                          .unflatten(1, {earlier.rows(), -1})
                          .sum(2),
                      weight);
        }
      }
    }
  }
}

using TileFunction = std::function<void(const Tensor&)>;

/// Calls `body` for one parameter's columns of J, a few at a time, with the rows of all ranks. Each
/// is multiplied by the root of its weight, if there are any.
void for_column_tiles(const Linearization& linear, size_t index, const Tensor& weights,
                      const TileFunction& body) {
  const auto& jacobian = FactoredJacobian::of(linear.jacobian());
  const Tensor& like = linear.residuals();
  const int64_t size = jacobian.columns_of(index);
  const int64_t unit = jacobian.row_length(index);
  const int64_t width = unit * std::max<int64_t>(1, tile_depth(like.device()) / unit);
  for (int64_t first = 0; first < size; first += width) {
    const Tensor tile = like.new_empty({jacobian.rows(), std::min(width, size - first)});
    jacobian.write_tile(tile, 0, jacobian.first_column(index) + first);
    if (weights.defined()) {
      tile.mul_(weights.narrow(0, jacobian.first_column(index) + first, tile.size(1)).sqrt());
    }
    body(linear.gathered(tile));
  }
}

/// Whether the products of some rows take fewer operations from their factors than from the rows.
bool should_use_factors(const std::vector<const JacobianPart*>& parts) {
  return std::ranges::all_of(parts, [](const JacobianPart* part) {
    return !part->column_scales.defined() &&
           are_factors_cheaper(part->left.size(1), part->left.size(2), part->right.size(2));
  });
}

/// Calls `body` for this rank's rows of J, a few at a time. They are views if J is one matrix, and
/// otherwise copies.
void for_row_tiles(const Linearization& linear, const TileFunction& body) {
  const Jacobian& jacobian = linear.jacobian();
  const Tensor& like = linear.residuals();
  const int64_t height = tile_height(jacobian.columns(), like.device());
  const Tensor whole = jacobian.whole_matrix();
  const Tensor buffer =
      whole.defined() ? whole
                      : like.new_empty({std::min(height, jacobian.rows()), jacobian.columns()});
  for (int64_t top = 0; top < jacobian.rows(); top += height) {
    if (whole.defined()) {
      body(jacobian.rows() > height ? whole.slice(0, top, top + height) : whole);
    } else {
      const Tensor tile = buffer.slice(0, 0, jacobian.rows() - top);
      jacobian.write_tile(tile, top, 0);
      body(tile);
    }
  }
}

Tensor triangle_of(TensorList tiles) { return std::get<1>(at::linalg_qr(at::cat(tiles), "r")); }

/// A triangle to which no rows have been added yet. It is stored by columns, as LAPACK's are.
Tensor diagonal_triangle(const Tensor& diagonal) { return diagonal.diag().t(); }

/// Replaces a square triangle R by that of R and these rows together.
///
/// Factoring them as one matrix would cost n^3 for each tile, however few its rows. But R is zero
/// below its diagonal, so the reflections for a panel of columns touch only that panel's rows of R
/// and the tile. That costs n^2 for each row of the tile, as in LAPACK's tpqrt, which ATen lacks.
void add_rows(Tensor& triangle, Tensor tile) {
  constexpr int64_t kLeastPanel = 32;
  const int64_t size = triangle.size(0);
  if (size <= std::max(tile.size(0), panel_height(triangle))) {
    triangle = triangle_of({triangle, tile});
    return;
  }
  // A panel's rows are reflected along with the tile's, so it should have fewer.
  const int64_t panel = std::clamp(tile.size(0) / 2, kLeastPanel, panel_height(triangle));
  for (int64_t first = 0; first < size; first += panel) {
    const Tensor rows = triangle.slice(0, first, first + panel).slice(1, first);
    const int64_t width = rows.size(0);
    const Tensor both = at::cat({rows.t(), tile.t()}, 1).t();
    const auto [reflectors, factors] = at::geqrf(both.slice(1, 0, width));
    rows.slice(1, 0, width).copy_(reflectors.slice(0, 0, width).triu());
    if (first + width < size) {
      const Tensor rest =
          at::ormqr(reflectors, factors, both.slice(1, width), /*left=*/true, /*transpose=*/true);
      rows.slice(1, width).copy_(rest.slice(0, 0, width));
      tile = rest.slice(0, width);
    }
  }
}

/// The triangle of all ranks' triangles.
Tensor joint_triangle(const VectorSpace& space, const Tensor& own) {
  // The ranks' matrices arrive on the host.
  return space.collectives().is_distributed()
             ? triangle_of(space.of_each_rank(own)).to(own.options())
             : own;
}

}  // namespace

double values_in_tile(int64_t rows, int64_t columns, at::Device device) {
  return static_cast<double>(rows < columns
                                 ? rows * std::min(columns, tile_depth(device))
                                 : std::min(rows, tile_height(columns, device)) * columns);
}

Tensor entries_in_rows(const Linearization& linear) {
  if (const auto* sparse = SparseJacobian::of(linear.jacobian())) {
    return sparse->entries_in_rows().to(linear.space().device());
  }
  std::vector<Tensor> counts = {linear.residuals().new_empty({0}, at::kLong)};
  for_row_tiles(linear, [&](const Tensor& tile) { counts.push_back(tile.ne(0).sum(1)); });
  return at::cat(counts);
}

Tensor column_squares(const Linearization& linear) {
  if (const auto* sparse = SparseJacobian::of(linear.jacobian())) {
    return sparse->column_squares().to(linear.residuals().options());
  }
  if (!linear.jacobian().has_rows()) {
    return linear.summed(linear.jacobian().estimate_column_squares(linear.residuals().options()));
  }
  const Tensor sums = linear.residuals().new_zeros({linear.jacobian().columns()});
  const bool are_views = linear.jacobian().whole_matrix().defined();
  for_row_tiles(linear, [&](const Tensor& tile) {
    sums.add_((are_views ? tile.square() : tile.square_()).sum(0));
  });
  return linear.summed(sums);
}

Tensor column_products(const Linearization& linear) {
  RECORD_USER_SCOPE("torchqn::normal_matrix");
  const int64_t size = linear.jacobian().columns();
  const Tensor sum = linear.residuals().new_zeros({size, size});
  for_row_tiles(linear, [&](const Tensor& tile) { add_outer_products(sum, tile.t()); });
  return linear.summed(sum);
}

Tensor row_products(const Linearization& linear, const Tensor& weights) {
  RECORD_USER_SCOPE("torchqn::normal_matrix");
  const auto& jacobian = FactoredJacobian::of(linear.jacobian());
  const bool is_alone = !linear.space().collectives().is_distributed();
  Tensor sum = linear.residuals().new_zeros({linear.all_rows(), linear.all_rows()});
  for (size_t index = 0; index < jacobian.parameters(); ++index) {
    const int64_t size = jacobian.columns_of(index);
    const Tensor own =
        weights.defined() ? weights.narrow(0, jacobian.first_column(index), size) : weights;
    std::vector<const JacobianPart*> parts;
    for (const JacobianPart& part : jacobian.parts()) {
      if (part.parameter == index) {
        parts.push_back(&part);
      }
    }
    // Another rank's factors may have other shapes, so several ranks exchange columns of J.
    if (size > 0 && is_alone && should_use_factors(parts) &&
        (!own.defined() || own.min().equal(own.max()))) {
      add_from_factors(sum, parts, own.defined() ? own[0].item<double>() : 1);
    } else {
      for_column_tiles(linear, index, weights,
                       [&](const Tensor& tile) { add_outer_products(sum, tile); });
    }
  }
  return sum;
}

Tensor column_triangle(const Linearization& linear, const Tensor& diagonal) {
  RECORD_USER_SCOPE("torchqn::qr");
  const VectorSpace& space = linear.space();
  const int64_t ranks = space.collectives().size();
  Tensor triangle = diagonal_triangle((diagonal / ranks).sqrt());
  for_row_tiles(linear, [&](const Tensor& tile) { add_rows(triangle, tile); });
  return joint_triangle(space, triangle);
}

Tensor model_triangle(const Linearization& linear, const Tensor& factors) {
  RECORD_USER_SCOPE("torchqn::qr");
  const VectorSpace& space = linear.space();
  const int64_t ranks = space.collectives().size();
  const Tensor roots = (linear.penalty_curvatures() / ranks).sqrt();
  Tensor triangle = diagonal_triangle(at::cat({roots, roots.new_zeros({1})}));
  int64_t top = 0;
  for_row_tiles(linear, [&](const Tensor& tile) {
    const auto own = [&](const Tensor& vector) {
      return vector.narrow(0, top, tile.size(0)).unsqueeze(1);
    };
    const Tensor rows = at::cat({tile, own(linear.residuals())}, 1);
    add_rows(triangle, factors.defined() ? rows.mul_(own(factors)) : rows);
    top += tile.size(0);
  });
  return joint_triangle(space, triangle);
}

Tensor row_triangle(const Linearization& linear, const Tensor& weights, double shift) {
  RECORD_USER_SCOPE("torchqn::qr");
  Tensor triangle =
      diagonal_triangle(linear.residuals().new_full({linear.all_rows()}, std::sqrt(shift)));
  for (size_t index = 0; index < FactoredJacobian::of(linear.jacobian()).parameters(); ++index) {
    for_column_tiles(linear, index, weights,
                     [&](const Tensor& tile) { add_rows(triangle, tile.t()); });
  }
  return triangle;
}

Tensor inverse_diagonal(const Tensor& triangle) {
  // In blocks of columns of the inverse, which skips its zeros and needs no second matrix.
  constexpr int64_t kWidth = 256;
  const int64_t size = triangle.size(0);
  const Tensor sums = triangle.new_zeros({size});
  for (int64_t first = 0; first < size; first += kWidth) {
    const int64_t end = std::min(size, first + kWidth);
    const Tensor units = triangle.new_zeros({end, end - first});
    units.diagonal(-first).fill_(1);
    sums.slice(0, 0, end).add_(
        at::linalg_solve_triangular(triangle.slice(0, 0, end).slice(1, 0, end), units,
                                    /*upper=*/true)
            .square_()
            .sum(1));
  }
  return sums;
}

}  // namespace torchqn::detail
