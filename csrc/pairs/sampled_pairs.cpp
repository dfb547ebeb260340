#include "pairs/sampled_pairs.h"

#include <ATen/Context.h>
#include <ATen/core/PhiloxRNGEngine.h>
#include <ATen/ops/empty.h>
#include <ATen/record_function.h>

#include <algorithm>

namespace torchqn::detail {

void take_gradient_difference(Workspace& workspace, const Point& origin, Tensor& s, Tensor& y) {
  Point& probe = workspace.trial;
  workspace.objective.evaluate_along(probe, origin, s, 1, /*keep_graph=*/false);
  workspace.space.combine(s, probe.x, origin.x, {1.0, -1.0});
  workspace.space.combine(y, probe.gradient, origin.gradient,
                          {probe.is_finite() ? 1 : std::nan(""), -1.0});
}

// The whole vector is drawn in blocks with a seed each, so a rank draws only those that it has a
// part in, and gets the numbers that one process would.
void SampledPairs::draw(const Layout& layout, int64_t sample, Tensor& direction) const {
  constexpr int64_t kBlock = int64_t{1} << 18U;
  const VectorSpace& space = layout.space();
  const at::Device device = space.device().is_cuda() ? space.device() : at::kCPU;
  at::Generator generator = at::globalContext().defaultGenerator(device).clone();
  space.allocated(direction);
  Tensor numbers;
  int64_t drawn_block = -1;
  layout.for_runs(
      [](const Span& span) { return span.whole_offset - span.offset; },
      [&](int64_t offset, int64_t length, int64_t shift) {
        for (int64_t begin = offset + shift, end = 0; begin < offset + shift + length;
             begin = end) {
          const int64_t block = begin / kBlock;
          end = std::min((block + 1) * kBlock, offset + shift + length);
          if (std::exchange(drawn_block, block) != block) {
            at::Philox4_32 seeds(config_.seed, draws_,
                                 (static_cast<uint64_t>(sample) << 32U) + block);
            generator.set_current_seed(seeds());
            const int64_t size = std::min(kBlock, space.shape().whole_size - (block * kBlock));
            numbers = at::empty({size}, space.options().device(device)).normal_(0, 1, generator);
          }
          direction.narrow(0, begin - shift, end - begin)
              .copy_(numbers.narrow(0, begin % kBlock, end - begin));
        }
      });
}

void SampledPairs::before_step(Workspace& workspace, Model& /*model*/, const Point& origin) {
  RECORD_USER_SCOPE("torchqn::sample");
  const VectorSpace& space = workspace.space;
  const Layout& layout = workspace.objective.layout();
  // A sample would move a parameter that the loss does not depend on, and nothing would move it
  // back.
  std::vector<double> is_used = workspace.objective.last_call().is_used;
  space.readback().add_flags(is_used).fetch();
  const auto fill = [&](std::span<Tensor> s, std::span<Tensor> y) {
    for (int64_t i = 0; i < std::ssize(s); ++i) {
      draw(layout, i, s[i]);
      layout.for_runs([&](const Span& span) { return is_used[span.parameter] != 0; },
                      [&](int64_t offset, int64_t length, bool is_needed) {
                        if (!is_needed) {
                          s[i].narrow(0, offset, length).zero_();
                        }
                      });
      space.combine(s[i], s[i], {}, {config_.radius / std::sqrt(space.dots(s[i], s[i]).at(0, 0))});
      if (!config_.from_hessian) {
        take_gradient_difference(workspace, origin, s[i], y[i]);
      }
    }
    if (config_.from_hessian) {
      workspace.hessian.multiply(origin, {s.data(), s.size()}, y);
    }
    return std::ssize(s);
  };
  workspace.report.skipped_pairs += config_.model->resample(origin, fill);
}

}  // namespace torchqn::detail
