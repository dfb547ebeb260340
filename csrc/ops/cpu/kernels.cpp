// Compiled once for each instruction set, with TORCHQN_VARIANT as its name.
#include "ops/cpu/kernels.h"

#include "ops/cpu/box_kernels.h"
#include "ops/cpu/lanes.h"

namespace torchqn::ops::cpu::TORCHQN_VARIANT {
namespace {

// A block is worked through in tiles, so that the few vectors that meet every row stay in the
// cache while each row is still read in runs long enough for the hardware prefetcher.
constexpr int64_t kTile = 4096;

// Where a tile is a few short loops over different vectors, they must alternate this often for the
// reads of one to overlap with those of the next.
constexpr int64_t kShortTile = 128;

// Rows read side by side. They share each load of the vectors, and several streams keep more
// cache misses in flight than one. Their sums with three vectors must fit in the registers.
constexpr int kRowsAtOnce = kRegisters / 4;

// The hardware prefetcher stops at each 4 KiB page; this reaches across the gap.
constexpr int64_t kPrefetchBytes = 512;

constexpr int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

template <int64_t Length = kTile, class Body>
void for_tiles(int64_t begin, int64_t end, const Body& body) {
  for (; begin < end; begin += Length) {
    body(begin, smaller(begin + Length, end));
  }
}

/// Calls `body.template operator()<K>(first)` for groups of K items that cover [first, count),
/// with K = Most as long as possible, then ever smaller.
template <int Most, class Body>
void for_groups(int64_t first, int64_t count, const Body& body) {
  for (; first + Most <= count; first += Most) {
    body.template operator()<Most>(first);
  }
  if constexpr (Most > 1) {
    for_groups<(Most + 1) / 2>(first, count, body);
  }
}

/// As for_lanes, asking once a cache line for the data that `rows` will need next.
template <int K, class R, class Body>
[[gnu::always_inline]] inline void stream(const R* const (&rows)[K], int64_t begin, int64_t end,
                                          const Body& body) {
  constexpr int64_t kLine = 64 / sizeof(R);
  constexpr int64_t kAhead = kPrefetchBytes / sizeof(R);
  for (; begin + kAhead + kLine <= end; begin += kLine) {
#pragma GCC unroll 8
    for (int k = 0; k < K; ++k) {
      __builtin_prefetch(rows[k] + begin + kAhead);
    }
#pragma GCC unroll 2
    for (int64_t offset = 0; offset < kLine; offset += kLanes) {
      body(begin + offset, AllLanes{});
    }
  }
  for_lanes(begin, end, body);
}

/// Asks for what lies a page beyond [begin, end) in each vector. A loop over only a few vectors
/// otherwise keeps too few cache misses in flight, above all for the lines that it writes.
template <class... T>
[[gnu::always_inline]] inline void read_ahead(int64_t begin, int64_t end, int64_t size,
                                              const T*... vectors) {
  constexpr int64_t kAlwaysCached = 65536;
  constexpr int64_t kPage = 4096;
  const auto ask = [=]<class E>(const E* vector) {
    constexpr int64_t kAhead = kPage / sizeof(E);
    for (int64_t i = begin + kAhead; i < smaller(end + kAhead, size); i += 64 / sizeof(E)) {
      __builtin_prefetch(vector + i, 0, 2);
    }
  };
  if (size > kAlwaysCached) {
    (ask(vectors), ...);
  }
}

template <class T, int K>
void unpack(const void* const* pointers, const T* (&typed)[K]) {
#pragma GCC unroll 8
  for (int k = 0; k < K; ++k) {
    typed[k] = static_cast<const T*>(pointers[k]);
  }
}

/// Adds the inner products of K rows with V vectors to `sums`. Each is summed in an order that
/// depends on neither K nor V, so it has the same bits whichever call computes it.
template <int K, int V, class T, class R>
[[gnu::flatten]] void add_products(const void* const* row_pointers,
                                   const void* const* vector_pointers, int64_t begin, int64_t end,
                                   double* sums, int64_t row_stride) {
  const R* rows[K];
  const T* vectors[V];
  unpack(row_pointers, rows);
  unpack(vector_pointers, vectors);
  Lanes partial[K][V] = {};
  stream(rows, begin, end, [&](int64_t i, auto count) {
    Lanes values[V];
#pragma GCC unroll 3
    for (int v = 0; v < V; ++v) {
      values[v] = load(vectors[v] + i, count);
    }
#pragma GCC unroll 8
    for (int k = 0; k < K; ++k) {
      const Lanes row = load(rows[k] + i, count);
#pragma GCC unroll 3
      for (int v = 0; v < V; ++v) {
        partial[k][v] = multiply_add(row, values[v], partial[k][v]);
      }
    }
  });
#pragma GCC unroll 8
  for (int k = 0; k < K; ++k) {
#pragma GCC unroll 3
    for (int v = 0; v < V; ++v) {
      sums[(k * row_stride) + v] += sum_lanes(partial[k][v]);
    }
  }
}

template <class T, class R>
void add_tile_products(const DotsPass& pass, int64_t begin, int64_t end, double* sums) {
  const int64_t stride = pass.vectors.count;
  for_groups<kRowsAtOnce>(0, pass.rows.count, [&]<int K>(int64_t row) {
    for_groups<3>(0, pass.vectors.count, [&]<int V>(int64_t vector) {
      add_products<K, V, T, R>(pass.rows.items + row, pass.vectors.items + vector, begin, end,
                               sums + (row * stride) + vector, stride);
    });
  });
}

/// The result of gather and combine: against'v, v'v and max |v|.
class Summary {
 public:
  void add(Lanes values, Lanes against) {
    dot_ = multiply_add(values, against, dot_);
    squares_ = multiply_add(values, values, squares_);
    largest_.add(values);
  }

  void write(double* result) const {
    result[0] = sum_lanes(dot_);
    result[1] = sum_lanes(squares_);
    result[2] = largest_.value();
  }

 private:
  Lanes dot_{};
  Lanes squares_{};
  LargestMagnitude largest_;
};

enum class Copy : std::uint8_t { ToFlat, FromFlat };

template <Copy Way, class T>
void copy_segments(Segments segments, T* flat, int64_t begin, int64_t end) {
  int64_t first = 0;
  for (int64_t last = segments.count; first < last;) {
    const int64_t middle = (first + last) / 2;
    if (segments.items[middle].end <= begin) {
      first = middle + 1;
    } else {
      last = middle;
    }
  }
  for (; first < segments.count && segments.items[first].begin < end; ++first) {
    const Segment& segment = segments.items[first];
    if (segment.data == nullptr) {
      continue;
    }
    const int64_t from = segment.begin > begin ? segment.begin : begin;
    const int64_t to = smaller(segment.end, end);
    read_ahead(from - segment.begin, to - segment.begin, segment.end - segment.begin,
               static_cast<const T*>(segment.data));
    const auto bytes = (to - from) * sizeof(T);
    void* tensor = static_cast<char*>(segment.data) + ((from - segment.begin) * sizeof(T));
    if constexpr (Way == Copy::ToFlat) {
      __builtin_memcpy(flat + from, tensor, bytes);
    } else {
      __builtin_memcpy(tensor, flat + from, bytes);
    }
  }
}

[[gnu::flatten]] void gather(const GatherPass& pass, Block block) {
  with_element(pass.precision, [&]<class T>(T) {
    auto* out = static_cast<T*>(pass.out);
    const auto* against = pass.against == nullptr ? out : static_cast<const T*>(pass.against);
    const Lanes scale = broadcast(pass.scale);
    const bool scaled = pass.scale != 1;
    Summary summary;
    for_tiles<kShortTile>(block.begin, block.end, [&](int64_t begin, int64_t end) {
      read_ahead(begin, end, pass.size, out, against);
      copy_segments<Copy::ToFlat>(pass.tensors, out, begin, end);
      for_lanes(begin, end, [&](int64_t i, auto count) {
        Lanes values = load(out + i, count);
        if (scaled) {
          values = store(out + i, live(values * scale, count), count);
        }
        summary.add(values, load(against + i, count));
      });
    });
    summary.write(block.result);
  });
}

void scatter(const ScatterPass& pass, Block block) {
  with_element(pass.precision, [&]<class T>(T) {
    copy_segments<Copy::FromFlat>(pass.tensors, static_cast<const T*>(pass.flat), block.begin,
                                  block.end);
  });
}

[[gnu::flatten]] void advance(const AdvancePass& pass, Block block) {
  with_element(pass.precision, [&]<class T>(T) {
    auto* out = static_cast<T*>(pass.out);
    const auto* x = static_cast<const T*>(pass.x);
    const auto* direction = static_cast<const T*>(pass.direction);
    const auto* lower = static_cast<const T*>(pass.lower);
    const auto* upper = static_cast<const T*>(pass.upper);
    const Lanes step = broadcast(pass.step);
    LargestMagnitude change;
    LargestMagnitude value;
    for_tiles<kShortTile>(block.begin, block.end, [&](int64_t begin, int64_t end) {
      read_ahead(begin, end, pass.size, out, x, direction);
      for_lanes(begin, end, [&](int64_t i, auto count) {
        const Lanes from = load(x + i, count);
        Lanes exact = multiply_add(step, load(direction + i, count), from);
        if (lower != nullptr) {
          const Lanes least = load(lower + i, count);
          const Lanes most = load(upper + i, count);
          exact = exact < least ? least : exact;
          exact = exact > most ? most : exact;
        }
        const Lanes to = store(out + i, live(exact, count), count);
        change.add(to - from);
        value.add(to);
      });
      copy_segments<Copy::FromFlat>(pass.tensors, out, begin, end);
    });
    block.result[0] = change.value();
    block.result[1] = value.value();
  });
}

void dots(const DotsPass& pass, Block block) {
  with_elements(pass.vectors.precision, pass.rows.precision, [&]<class T, class R>(T, R) {
    for_tiles(block.begin, block.end, [&](int64_t begin, int64_t end) {
      add_tile_products<T, R>(pass, begin, end, block.result);
    });
  });
}

/// start = finish - start, rounded to R and written to `copy` too if there is one.
template <class T, class R>
[[gnu::always_inline]] inline void take_difference(void* start, const void* finish, void* copy,
                                                   int64_t begin, int64_t end, int64_t size) {
  read_ahead(begin, end, size, static_cast<const T*>(start), static_cast<const T*>(finish));
  for_lanes(begin, end, [=](int64_t i, auto count) {
    T* target = static_cast<T*>(start) + i;
    Lanes difference = load(static_cast<const T*>(finish) + i, count) - load(target, count);
    if (copy != nullptr) {
      difference = store(static_cast<R*>(copy) + i, difference, count);
    }
    store(target, difference, count);
  });
}

void store_pair(const PairPass& pass, Block block) {
  const DotsPass& products = pass.products;
  with_elements(products.vectors.precision, products.rows.precision, [&]<class T, class R>(T, R) {
    for_tiles(block.begin, block.end, [&](int64_t begin, int64_t end) {
      for_tiles<kShortTile>(begin, end, [&](int64_t from, int64_t to) {
        take_difference<T, R>(pass.s, pass.x, pass.s_copy, from, to, products.size);
        take_difference<T, R>(pass.y, pass.gradient, pass.y_copy, from, to, products.size);
      });
      add_tile_products<T, R>(products, begin, end, block.result);
    });
  });
}

/// For each of N results: sums[i - begin][n] += sum_k coefficients[n * stride + k] rows[k][i]
template <int K, int N, class R>
[[gnu::flatten, gnu::noinline]] void add_rows(const void* const* row_pointers,
                                              const double* coefficients, int64_t stride,
                                              int64_t begin, int64_t end, Lanes (*sums)[N]) {
  const R* rows[K];
  unpack(row_pointers, rows);
  Lanes weights[N][K];
#pragma GCC unroll 16
  for (int k = 0; k < N * K; ++k) {
    weights[k / K][k % K] = broadcast(coefficients[((k / K) * stride) + (k % K)]);
  }
  stream(rows, begin, end, [&](int64_t i, auto count) {
    Lanes first = (*sums)[0];
    Lanes last = (*sums)[N - 1];
#pragma GCC unroll 8
    for (int k = 0; k < K; ++k) {
      const Lanes row = load(rows[k] + i, count);
      first = multiply_add(weights[0][k], row, first);
      last = multiply_add(weights[N - 1][k], row, last);
    }
    (*sums)[N - 1] = last;
    (*sums++)[0] = first;
  });
}

// It takes the rows from last to first, so that it starts on what the pass of inner products
// left in the cache, and ends on what the next one needs first.
template <int N, class T, class R>
[[gnu::flatten]] void combine_into(const CombinePass& pass, Block block) {
  auto* out = static_cast<T*>(pass.out);
  const auto* vector = static_cast<const T*>(pass.vector);
  const int64_t stride = pass.rows.count + 1;
  const Lanes scale = broadcast(pass.coefficients[0]);
  const Lanes last_scale = broadcast(pass.coefficients[(N - 1) * stride]);
  Summary summary;
  for_tiles(block.begin, block.end, [&](int64_t begin, int64_t end) {
    Lanes sums[kTile / kLanes][N];
    auto* sum = sums;
    for_tiles<kShortTile>(begin, end, [&](int64_t from, int64_t to) {
      read_ahead(from, to, pass.size, out, vector);
      for_lanes(from, to, [&](int64_t i, auto count) {
        const Lanes values = load(vector + i, count);
        (*sum)[N - 1] = last_scale * values;
        (*sum++)[0] = scale * values;
      });
    });
    for_groups<kRowsAtOnce>(0, pass.rows.count, [&]<int K>(int64_t done) {
      const int64_t row = pass.rows.count - done - K;
      add_rows<K, N, R>(pass.rows.items + row, pass.coefficients + 1 + row, stride, begin, end,
                        sums);
    });
    sum = sums;
    for_lanes(begin, end, [&](int64_t i, auto count) {
      const Lanes against = load(vector + i, count);
      if constexpr (N == 2) {
        store(static_cast<R*>(pass.row) + i, (*sum)[1], count);
      }
      summary.add(store(out + i, live((*sum++)[0], count), count), against);
    });
  });
  summary.write(block.result);
}

void combine(const CombinePass& pass, Block block) {
  with_elements(pass.precision, pass.rows.precision, [&]<class T, class R>(T, R) {
    (pass.row == nullptr ? combine_into<1, T, R> : combine_into<2, T, R>)(pass, block);
  });
}

/// Each term is weight * (a_i * a_j), in that order, so that a symmetric matrix stays exactly so.
template <class T>
void update_row(const DensePass& pass, int64_t index) {
  T* row = static_cast<T*>(pass.matrix) + (index * pass.size);
  const Lanes scale = broadcast(pass.scale);
  const Rows terms = pass.terms;
  const double* weights = pass.weights;
  for_lanes(0, pass.size, [=](int64_t i, auto count) {
    Lanes sum = scale * load(row + i, count);
    for (int64_t k = 0; k < terms.count; ++k) {
      const auto* term = static_cast<const T*>(terms.items[k]);
      sum =
          multiply_add(broadcast(weights[k]), broadcast(term[index]) * load(term + i, count), sum);
    }
    store(row + i, sum, count);
  });
}

void dense(const DensePass& pass, Block block) {
  with_element(pass.precision, [&]<class T>(T) {
    for_groups<4>(block.begin, block.end, [&]<int K>(int64_t first) {
      const void* rows[K];
      double products[K] = {};
      for (int k = 0; k < K; ++k) {
        rows[k] = static_cast<const T*>(pass.matrix) + ((first + k) * pass.size);
        if (pass.update) {
          update_row<T>(pass, first + k);
        }
      }
      add_products<K, 1, T, T>(rows, &pass.vector, 0, pass.size, products, 1);
      for (int k = 0; k < K; ++k) {
        static_cast<T*>(pass.out)[first + k] = static_cast<T>(products[k]);
      }
    });
  });
}

}  // namespace

const Kernels& kernels() {
  static constexpr Kernels kKernels = {.gather = gather,
                                       .scatter = scatter,
                                       .advance = advance,
                                       .dots = dots,
                                       .store_pair = store_pair,
                                       .combine = combine,
                                       .dense = dense,
                                       .free_largest = elements<FreeLargestPass>,
                                       .find_free = elements<FindFreePass>,
                                       .aim = elements<AimPass>,
                                       .columns = columns};
  return kKernels;
}

}  // namespace torchqn::ops::cpu::TORCHQN_VARIANT
