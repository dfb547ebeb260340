"""Lets the optimizer drive a ``torch.amp.GradScaler``, whose own ``step`` refuses closures."""

from collections.abc import Callable
from typing import Any

import torch

from .extension import native
from .shards import listed


class ScalerLink:
    """For one step: the scale that C++ adjusts, mirrored into the scaler that a closure may use."""

    def __init__(self, scaler: torch.amp.GradScaler, device: torch.device) -> None:
        # A scaler has no scale to update until it has scaled something.
        scaler.scale(torch.zeros((), device=device))
        self._scaler = scaler
        self._mirrored = scaler.get_scale()
        self.loss_scale = native.LossScale(
            self._mirrored,
            scaler.get_growth_factor(),
            scaler.get_backoff_factor(),
            scaler.get_growth_interval(),
        )

    def mirror(self) -> None:
        if self.loss_scale.scale != self._mirrored:
            self._mirrored = self.loss_scale.scale
            self._scaler.update(self._mirrored)

    def wrap(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        def scaled_closure() -> Any:
            self.mirror()
            return closure()

        return scaled_closure


def unscale_together(optimizer: Any, group: Any) -> bool:
    """Does what ``GradScaler.step`` has left to the optimizer. False if any rank has an overflow.

    Each rank divides by its own scale before the gradients are averaged, so the scales may differ.
    """
    params = listed(optimizer.param_groups)
    overflows = (
        torch.as_tensor(optimizer.found_inf, dtype=torch.float32, device=params[0].device)
        .reshape(1)
        .clone()
    )
    torch.distributed.all_reduce(overflows, group=group)
    if overflows.item() > 0:
        return False
    for param in params:
        if optimizer.grad_scale is not None and param.grad is not None:
            param.grad.div_(optimizer.grad_scale)
    return True
