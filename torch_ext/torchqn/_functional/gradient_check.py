"""Notices a gradient that does not belong to the function, as when ``math.sin`` has cut the graph.

A run stops where the gradient is zero, so a wrong gradient gives a wrong answer and no other sign.
"""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

# From a point to the function's value and gradient there.
Evaluate = Callable[[Tensor], tuple[float, Tensor]]

#: The check takes two evaluations if all is well, and this many if not.
MOST_EVALUATIONS = 8

# Drawing a direction is a large part of the check of a small problem, so those are remembered.
_MOST_REMEMBERED_VALUES = 4096

MESSAGE = (
    "The function's values disagree with its gradient, so this may not be a minimum. "
    "Either jac is wrong, or something that autograd cannot follow has cut the graph, such as "
    "math.sin, float(), item(), detach() or NumPy."
)


def _change_and_slopes(evaluate: Evaluate, start: Tensor, end: Tensor) -> tuple[float, list[float]]:
    """The change of the value along a line, or 0 if that is only rounding, and its end slopes."""
    (first, first_gradient), (last, last_gradient) = evaluate(start), evaluate(end)
    line = (end - start).flatten()
    slopes = [
        torch.vdot(own.flatten(), line).item().real for own in (first_gradient, last_gradient)
    ]
    return last - first if abs(last - first) > _rounding(first, start) else 0, slopes


def _rounding(value: float, x: Tensor) -> float:
    return max(16 * torch.finfo(x.dtype).eps, 1e-12) * abs(value)


def _direction(shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """Half of the line, as a share of each value's size. It is the same in every run."""
    generator = torch.Generator().manual_seed(0)
    random = torch.randn(shape, dtype=dtype, device="cpu", generator=generator)
    # Short enough for the curvature to hide little, and long enough for a float32 model to notice.
    return max(torch.finfo(dtype).eps ** 0.5, 1e-5) * (random.sgn() + random / 4)


_remembered_direction = lru_cache(maxsize=16)(_direction)


def _move(x: Tensor, x0: Tensor) -> Tensor:
    sizes = torch.maximum(x.abs(), (x - x0).abs())
    direction = _remembered_direction if x.numel() <= _MOST_REMEMBERED_VALUES else _direction
    return direction(x.shape, x.dtype).to(x.device) * sizes.masked_fill_(sizes.logical_not(), 1)


def is_lowest(value_at: Callable[[Tensor], float], value: float, x: Tensor, x0: Tensor) -> bool:
    """Whether the values on both sides of x bear out that it is a minimum. This needs no gradient.

    A slope that the gradient has missed would show as a difference far above the curvature's share.
    """
    move = _move(x, x0)
    try:
        behind, ahead = value_at(x - move), value_at(x + move)
    except (ArithmeticError, ValueError):
        return True  # The line has left the function's domain, where nothing can be checked.
    return abs(ahead - behind) <= 2 * abs(ahead + behind - 2 * value) + _rounding(value, x)


def disagrees(
    evaluate: Evaluate, x: Tensor, x0: Tensor, clip: Callable[[Tensor], Tensor] | None = None
) -> bool:
    """Compares values and gradients along a short random line through x, clipped to any bounds."""
    move, errors = _move(x, x0), []
    for length in (1, 2, 4):
        ends = [x.add(move, alpha=-length), x.add(move, alpha=length)]
        try:
            change, slopes = _change_and_slopes(evaluate, *(map(clip, ends) if clip else ends))
        except (ArithmeticError, ValueError):
            return False  # The line has left the function's domain.
        predicted = sum(slopes) / 2
        errors.append((change - predicted) / length)
        if length == 1:
            # Even across a kink, the change is between the slopes at the two ends.
            is_between = min(slopes) <= change <= max(slopes)
            if change == 0 or is_between or not abs(errors[0]) > abs(predicted):
                return False
        # A wrong slope shows in proportion to the length of the line, and noise does not.
        elif not abs(errors[-1] - errors[0]) < 0.1 * abs(errors[0]):
            return False
    return True
