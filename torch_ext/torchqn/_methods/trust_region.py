"""Symmetric rank-one methods, whose models may be indefinite."""

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._core.optimizer import HessianOptimizer
from .._core.options import TrustRegionOptions, arguments


class SR1(HessianOptimizer):
    """The SR1 update of a dense Hessian ``B``, with exact trust-region steps::

        B+ = B + r r' / r's,  where r = y - Bs

    Each update costs an eigendecomposition, so it suits up to about a thousand parameters.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.SR1([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: A factor on the trust region's radius.
        max_dense_bytes: A model that needs more memory than this is refused. The default is
            half of a GPU's memory, or 4 GiB on the CPU.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Nocedal and Wright (2006), section 6.2; Moré and Sorensen (1983).
    """

    _name = "SR1"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        max_dense_bytes: int | None = None,
        **options: Unpack[TrustRegionOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))


class LSR1(HessianOptimizer):
    """Limited-memory :class:`SR1`: the last ``history_size`` updates of a multiple of ``I``.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.LSR1([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: A factor on the trust region's radius.
        history_size: The number of pairs kept.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Byrd, Nocedal and Schnabel (1994); Brust, Erway and Marcia (2017).
    """

    _name = "LSR1"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        history_size: int = 10,
        **options: Unpack[TrustRegionOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))
