"""The self-scaled Broyden method, dense or in limited memory."""

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._core.optimizer import HessianOptimizer
from .._core.options import LineSearchOptions, arguments


class SSBroyden(HessianOptimizer):
    """The self-scaled Broyden method: the one to try on smooth fits and physics-informed networks.

    At each update it picks both a scaling ``tau`` and a member ``phi`` of the Broyden class::

        H+ = (H - Hy y'H / y'Hy + phi (y'Hy) v v') / tau + s s' / y's

    Unlike the published method it keeps ``tau`` at least ``y'Hy / (30 y's)``, so ``H`` can shrink.
    That prevents the long early steps after which a network fits its points and nothing else.

    With a ``history_size`` it works at any size. It keeps ``H`` on an orthonormal basis of the
    gradients, which is the dense method until the basis is full, and then keeps what matters most.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.SSBroyden([x], history_size=100)
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        history_size: ``None`` keeps a dense matrix. With ``m`` the basis has ``2m`` vectors, which
            is the memory of :class:`LBFGS` with the same ``m``.
        history_dtype: ``torch.bfloat16`` halves the basis of float32 parameters.
        initial_scaling: The first matrix is ``(s'y / y'y) I`` if true, ``I`` if false, and
            ``30 (s'y / y'y) I`` with ``None``.
        max_dense_bytes: A dense model that needs more memory than this is refused. The default is
            half of a GPU's memory, or 4 GiB on the CPU.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Al-Baali (1998); Urbán et al. (2025); Kiyani et al. (2025). The basis follows Gill and
        Leonard (2003).
    """

    _name = "SSBroyden"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        history_size: int | None = None,
        history_dtype: torch.dtype | None = None,
        initial_scaling: bool | None = None,
        max_dense_bytes: int | None = None,
        **options: Unpack[LineSearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))
