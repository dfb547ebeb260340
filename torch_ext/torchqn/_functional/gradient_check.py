"""Notices a gradient that does not belong to the function, as when ``math.sin`` has cut the graph.

A run stops where the gradient is zero, so a wrong gradient gives a wrong answer and no other sign.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# From a point to the function's value and gradient there.
Evaluate = Callable[[Tensor], tuple[float, Tensor]]

#: The check takes two evaluations if all is well, and this many if not.
MOST_EVALUATIONS = 6

MESSAGE = (
    "The function's values disagree with its gradient, so this may not be a minimum. "
    "Either jac is wrong, or something that autograd cannot follow has cut the graph, such as "
    "math.sin, float(), item(), detach() or NumPy."
)


def _unexplained_change(evaluate: Evaluate, start: Tensor, end: Tensor) -> float:
    """How far the change of the value is outside what the slopes at the two ends allow."""
    (first, first_gradient), (last, last_gradient) = evaluate(start), evaluate(end)
    slopes = [
        torch.vdot(own.flatten(), (end - start).flatten()).real.item()
        for own in (first_gradient, last_gradient)
    ]
    change = last - first
    excess = change - min(max(change, min(slopes)), max(slopes))
    rounding = max(16 * torch.finfo(start.dtype).eps, 1e-12) * abs(first)
    # Equal values may only show that the function has few digits.
    return excess if change != 0 and abs(excess) > max(rounding, *map(abs, slopes)) else 0


def disagrees(
    evaluate: Evaluate, x: Tensor, x0: Tensor, clip: Callable[[Tensor], Tensor] | None = None
) -> bool:
    """Compares values and gradients along a short random line through x, clipped to any bounds."""
    sizes = torch.maximum(x.abs(), (x - x0).abs())
    random = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    # Short enough for the curvature to hide little, and long enough for a float32 model to notice.
    share = max(torch.finfo(x.dtype).eps ** 0.5, 1e-5)
    move = share * random.to(x.device) * sizes.where(sizes > 0, 1)
    last = 0.0
    # A wrong slope shows in proportion to the length of the line, and noise does not.
    for length in (1, 2, 4):
        ends = [x - length * move, x + length * move]
        try:
            found = _unexplained_change(evaluate, *(map(clip, ends) if clip else ends)) / length
        except (ArithmeticError, ValueError):
            return False  # The line has left the function's domain.
        if not (found and abs(found - (last or found)) < 0.1 * abs(found)):
            return False
        last = found
    return True
