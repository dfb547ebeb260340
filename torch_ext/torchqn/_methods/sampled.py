"""Methods whose pairs are drawn afresh around each iterate."""

from typing import Literal

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._core.optimizer import HessianOptimizer
from .._core.options import LineSearchOptions, TrustRegionOptions, arguments


class SampledLBFGS(HessianOptimizer):
    """L-BFGS on pairs along sampled directions, kept if ``s'y > 1e-8 |s| |y|``.

    Random samples suit a small model with many saddle points. Where ``history_size`` is far below
    the number of parameters, they miss the curvature: pass ``sampling="krylov"``.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.SampledLBFGS([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        history_size: The number of pairs drawn at each iteration.
        radius: The length of each ``s``.
        pairs: ``y`` is a gradient difference (Option I) or the Hessian times ``s`` (Option II).
        seed: Of the optimizer's own generator, which is saved with its state.
        sampling: The directions: random ones, or the gradient, the Hessian's powers times it, and
            the previous step.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Berahas, Jahani, Richtárik and Takáč (2022).
    """

    _name = "SampledLBFGS"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        history_size: int = 10,
        radius: float = 0.01,
        pairs: Literal["gradient_difference", "hvp"] = "gradient_difference",
        seed: int = 0,
        sampling: Literal["random", "krylov"] = "random",
        **options: Unpack[LineSearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))


class SampledLSR1(HessianOptimizer):
    """L-SR1 on pairs along sampled directions, kept if ``|s'r| > 1e-8 |s| |r|`` for ``r = y - Bs``.

    Random samples suit a small model with many saddle points. Where ``history_size`` is far below
    the number of parameters, they miss the curvature: pass ``sampling="krylov"``.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.SampledLSR1([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: A factor on the trust region's radius.
        history_size: The number of pairs drawn at each iteration.
        radius: The length of each ``s``.
        pairs: ``y`` is a gradient difference (Option I) or the Hessian times ``s`` (Option II).
        seed: Of the optimizer's own generator, which is saved with its state.
        sampling: The directions: random ones, or the gradient, the Hessian's powers times it, and
            the previous step.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Berahas, Jahani, Richtárik and Takáč (2022).
    """

    _name = "SampledLSR1"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        history_size: int = 10,
        radius: float = 0.01,
        pairs: Literal["gradient_difference", "hvp"] = "gradient_difference",
        seed: int = 0,
        sampling: Literal["random", "krylov"] = "random",
        **options: Unpack[TrustRegionOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))
