"""Notices a closure that returns another loss than the one that its replays have differentiated."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class Tally:
    """The replays within one call of the optimizer's closure."""

    def __init__(self) -> None:
        self._losses: list[Tensor] = []
        self._handed_out: Tensor | None = None
        self._gradients: list[tuple[Tensor, Tensor, int]] = []

    def add(self, loss: Tensor, params: Sequence[Tensor]) -> Tensor:
        """Returns a copy for the closure, which may change it in place."""
        self._losses.append(loss)
        self._handed_out = loss.clone()
        self._gradients = [
            (param, own, own._version) for param in params if (own := param.grad) is not None
        ]
        return self._handed_out

    def __call__(self, result: Any) -> None:
        # The usual case needs no wait for the GPU.
        is_as_given = (
            isinstance(result, Tensor) and result is self._handed_out and not result._version
        )
        if result is None or (is_as_given and len(self._losses) == 1):
            return
        # A closure that has gone on to change the gradients takes care of them itself.
        if any(param.grad is not own or own._version != was for param, own, was in self._gradients):
            return
        returned = result.item() if isinstance(result, Tensor) else result
        values = [own.item() for own in self._losses]
        epsilon = max(torch.finfo(own.dtype).eps for own in self._losses)
        if abs(returned - sum(values)) > 4 * len(values) * epsilon * sum(map(abs, values)):
            raise RuntimeError(
                f"the closure returned {returned:.8g}, but the gradient that torchqn.graphed has "
                f"left is that of {sum(values):.8g}. A replay's loss has no graph, so a factor or "
                "a further term does not reach the gradient. Put those inside the captured closure"
            )
