"""Tells whether a replay still gives what a plain call of its closure does."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .capture import Capture, Evaluation
from .survey import Backup, memory_of


def disagreement(capture: Capture, shrinkage: float = 0) -> str | None:
    """How the two differ at the parameters times 1 - shrinkage. It leaves nothing changed."""
    plain = _results_of(capture.call_plainly, capture, shrinkage)
    replayed = _results_of(capture.replay, capture, shrinkage)
    epsilon = max(torch.finfo(own.dtype).eps for own in (capture.outputs.loss, *_trained(capture)))
    errors = _distances(plain, replayed)
    allowed = epsilon**0.5 * torch.stack([own.abs().max() for own in plain])
    if (errors <= allowed).all():
        return None
    # Near a minimum the gradient is all rounding, and a GPU may sum in another order each time.
    # Moving the parameters in their last bits shows how much rounding there is.
    for roundings in (2, 8):
        moved = _results_of(capture.replay, capture, shrinkage + roundings * epsilon)
        allowed += 50 * _distances(replayed, moved)
    if errors[0] > allowed[0]:
        return f"a replay's loss is {replayed[0].item():.8g}, and a call's {plain[0].item():.8g}"
    if errors[1] > allowed[1]:
        return f"a replay's gradient differs from a call's by up to {errors[1].item():.3g}"
    return None


def _trained(capture: Capture) -> list[Tensor]:
    pairs = zip(capture.params, capture.outputs.gradients, strict=True)
    return [param for param, gradient in pairs if gradient is not None]


def _results_of(
    evaluate: Callable[[], Evaluation], capture: Capture, shrinkage: float
) -> list[Tensor]:
    """The loss and the flat gradient, with zeros for what is not finite."""
    moved = _trained(capture) if shrinkage else []
    outputs = *capture.outputs.gradients, *capture.outputs.of_other_leaves.values()
    changed = (memory_of(own) for own in (*moved, *outputs) if own is not None)
    with capture.forked_generators(), Backup([*capture.survey.written, *changed]):
        for param in moved:
            param.data.mul_(1 - shrinkage)
        loss, gradients, _ = evaluate()
        parts = (
            torch.zeros_like(param) if own is None else own.detach().to_dense()
            for param, own in zip(capture.params, gradients, strict=True)
        )
        vectors = loss.flatten(), torch.cat([own.flatten() for own in parts])
        return [own.nan_to_num(0, 0, 0) for own in vectors]


def _distances(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    pairs = zip(first, second, strict=True)
    return torch.stack([(one - other).abs().max() for one, other in pairs])
