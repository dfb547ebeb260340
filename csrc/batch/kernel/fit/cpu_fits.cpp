// A fit's loops are so short that counting them costs as much as their work. So the usual numbers
// of variables get code of their own, from the same source.
#include "batch/kernel/fit/cpu_fits.h"

#include "batch/kernel/solvers.h"
#include "ops/cpu/variants.h"

namespace torchqn::detail::batch {
namespace {

#ifdef __x86_64__
/// All that it calls is compiled into it, so no wide instruction reaches a shared function.
template <class T, class Size>
[[gnu::target("avx2"), gnu::flatten]] void find_sums_with_avx2(const Round& round, int64_t item,
                                                               Size size) {
  SumsOfTrial<T, Size>::find(round, item, size);
}
#endif

template <class T, class Size>
void find_sums(const Round& round, int64_t item, Size size, [[maybe_unused]] bool has_wide_lanes) {
#ifdef __x86_64__
  if (has_wide_lanes) {
    find_sums_with_avx2<T>(round, item, size);
  } else {
    SumsOfTrial<T>::find(round, item, size);
  }
#else
  SumsOfTrial<T, Size>::find(round, item, size);
#endif
}

/// A fit's memory has left the cache since the last round, and lies in too many places for the
/// processor to foresee.
template <class T>
void prefetch(const Round& round, int64_t item) {
  constexpr int64_t kLine = 64;
  const auto lines = [](const void* first, int64_t bytes) {
    for (int64_t offset = 0; offset < bytes; offset += kLine) {
      __builtin_prefetch(static_cast<const char*>(first) + offset, /*for writing*/ 1);
    }
  };
  using State = FitSolver<T>::State;
  const int64_t slot = round.slots[item];
  lines(static_cast<const State*>(round.states) + slot, sizeof(State));
  lines(round.numbers.row<double>(slot).first, 8 * kLine);
  lines(round.vectors.row<T>(slot).first, 1);
  lines(round.vectors.row<T>(slot).first + (static_cast<int64_t>(Row::Change) * round.size), 1);
  const int64_t problem = round.problems[item];
  for (const Rows<void>& rows : {round.points, round.gradients, round.trials}) {
    lines(rows.row<T>(problem).first, 2 * kLine);
  }
  lines(round.evaluations + problem, 1);
}

template <class T, class Size>
void advance_each(const Round& round, int64_t first, int64_t last, Size size) {
  const bool has_wide_lanes = ops::cpu::active_variant().name != "baseline";
  for (int64_t item = first; item < last; ++item) {
    prefetch<T>(round, std::min(item + 1, last - 1));
    find_sums<T>(round, item, size, has_wide_lanes);
    FitSolver<T, Size>::advance(round, item, size);
  }
}

template <class T, int64_t kSize = 6>
void advance_by_size(const Round& round, int64_t first, int64_t last) {
  if constexpr (kSize < 2) {
    advance_each<T>(round, first, last, round.size);
  } else if (round.size == kSize) {
    advance_each<T>(round, first, last, std::integral_constant<int64_t, kSize>());
  } else {
    advance_by_size<T, kSize - 1>(round, first, last);
  }
}

}  // namespace

void advance_fits(const Round& round, int64_t first, int64_t last) {
  ops::with_element(round.precision, [&]<class T>(T) { advance_by_size<T>(round, first, last); });
}

}  // namespace torchqn::detail::batch
