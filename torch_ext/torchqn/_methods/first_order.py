"""Methods that keep no model of the Hessian."""

from typing import Literal

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._core.optimizer import Optimizer
from .._core.options import LineSearchOptions, arguments


class NonlinearCG(Optimizer):
    """Nonlinear conjugate gradients: ``d+ = -g + beta d``.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.NonlinearCG([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        formula: For ``beta``: Fletcher-Reeves, Polak-Ribière or Hestenes-Stiefel. A ``+`` keeps it
            from going below 0.
        restart: Go back to steepest descent every so many iterations, or with ``"powell"``,
            whenever two successive gradients are far from orthogonal.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Nocedal and Wright (2006), section 5.2; Powell (1977).
    """

    _name = "NonlinearCG"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        formula: Literal["fr", "pr", "pr+", "hs", "hs+"] = "pr+",
        restart: int | Literal["powell"] | None = None,
        **options: Unpack[LineSearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))


class GradientDescent(Optimizer):
    """Steepest descent with any of the step rules, and with momentum if asked::

        heavy ball:  d+ = -g(x) + momentum d      x+ = x + t d+
        Nesterov:    z = x + momentum (x - x-)    x+ = z - t g(z)

    With a fixed step the heavy ball has the iterates of ``torch.optim.SGD``. With a search,
    momentum that would raise the loss is dropped.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.GradientDescent([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        momentum: The weight of the last direction or move.
        nesterov: Whether the gradient is taken at the look-ahead point.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Polyak (1964); Nesterov (1983).
    """

    _name = "GradientDescent"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        momentum: float = 0.0,
        nesterov: bool = False,
        **options: Unpack[LineSearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))
