"""Nesterov's accelerated quasi-Newton method."""

from typing import Literal

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._core.optimizer import HessianOptimizer
from .._core.options import LineSearchOptions, arguments


class NAQ(HessianOptimizer):
    """BFGS steps, and pairs, from a look-ahead point::

        z = x + momentum v      x+ = z - t H g(z)      v+ = x+ - x

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.NAQ([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        momentum: How far to look ahead along the last move.
        history_size: ``None`` is the dense matrix of the paper, or with sampled pairs, 10 of them.
        pairs: Other than ``"step"``, they are sampled around ``z`` as in :class:`SampledLBFGS`.
        restart: Whether to take ``z = x`` when the look-ahead point is worse. Without it the loss
            can rise.
        initial_scaling: As in :class:`BFGS` if dense. A limited memory takes ``None`` as true.
        shrink: As in :class:`BFGS` if dense. ``False`` gives the paper's update.
        radius: The length of each sampled ``s``.
        seed: Of the generator for sampled pairs.
        max_dense_bytes: A model that needs more memory than this is refused. The default is
            half of a GPU's memory, or 4 GiB on the CPU.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Ninomiya (2017), as in Miletić (2021).
    """

    _name = "NAQ"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        momentum: float = 0.8,
        history_size: int | None = None,
        pairs: Literal["step", "gradient_difference", "hvp"] = "step",
        restart: bool = True,
        initial_scaling: bool | None = None,
        shrink: bool = True,
        radius: float = 0.01,
        seed: int = 0,
        max_dense_bytes: int | None = None,
        **options: Unpack[LineSearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))
