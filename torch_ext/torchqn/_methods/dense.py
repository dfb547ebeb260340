"""Line-search methods that keep an n by n matrix."""

from typing import Literal

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._core.optimizer import HessianOptimizer
from .._core.options import LineSearchOptions, arguments


class BFGS(HessianOptimizer):
    """Quasi-Newton with a dense inverse Hessian ``H``, kept in float64.

    With ``v = s / y's - Hy / y'Hy``, the Broyden class is::

        H+ = H - Hy y'H / y'Hy + phi (y'Hy) v v' + s s' / y's

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.BFGS([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        update: A member of that class, or one of Greenstadt's least-change updates, which do not
            keep ``H`` positive definite.
        phi: For ``update="broyden"``: 0 is DFP and 1 is BFGS.
        initial_scaling: The first matrix is ``(s'y / y'y) I`` if true and ``I`` if false. With
            ``None`` it is ``I``, unless that is out of all proportion to the first pair, and with
            ``self_scaling`` it is ``30 (s'y / y'y) I``.
        self_scaling: Whether to rescale ``H`` before an update when the step shows it to be too
            small. Use it for networks.
        shrink: Whether to shrink ``H`` before an update when the step shows it to be over 30 times
            too large. ``False`` gives the textbook's update, with which a network can fit its
            points and nothing between them. It does not affect Greenstadt's updates, or
            ``self_scaling``, which always shrinks.
        pairs: ``"hvp"`` takes ``y`` as the Hessian times ``s``.
        max_dense_bytes: A model that needs more memory than this is refused. The default is
            half of a GPU's memory, or 4 GiB on the CPU.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Broyden, Fletcher, Goldfarb and Shanno (each 1970); Greenstadt (1970).
    """

    _name = "BFGS"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        update: Literal[
            "bfgs", "dfp", "broyden", "greenstadt_identity", "greenstadt_previous"
        ] = "bfgs",
        phi: float = 0.5,
        initial_scaling: bool | None = None,
        self_scaling: bool = False,
        shrink: bool = True,
        pairs: Literal["step", "hvp"] = "step",
        max_dense_bytes: int | None = None,
        **options: Unpack[LineSearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))


class Newton(HessianOptimizer):
    """Newton's method: ``d = -(G + shift I)^-1 g``, for the exact Hessian ``G``.

    The shift is 0 where ``G`` is positive definite. An iteration takes one Hessian-vector product
    for each parameter value.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.Newton([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        max_dense_bytes: A model that needs more memory than this is refused. The default is
            half of a GPU's memory, or 4 GiB on the CPU.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Nocedal and Wright (2006), section 3.4.
    """

    _name = "Newton"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        max_dense_bytes: int | None = None,
        **options: Unpack[LineSearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))
