"""Limited-memory BFGS and its forms for noisy gradients."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._core import torch_state
from .._core.loss_scale import unscale_together
from .._core.optimizer import HessianOptimizer
from .._core.options import (
    Bound,
    CommonOptions,
    LineSearch,
    LineSearchOptions,
    SearchOptions,
    arguments,
)
from .._core.shards import listed


class LBFGS(HessianOptimizer):
    """Limited-memory BFGS, in place of ``torch.optim.LBFGS``.

    The direction is ``-H g``, where ``H`` is ``gamma I`` updated by each of the last
    ``history_size`` pairs of steps ``s`` and gradient changes ``y``::

        H+ = (I - s y' / y's) H (I - y s' / y's) + s s' / y's

    ``load_state_dict`` also takes the state of torch's optimizer, so a running job can switch.

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.LBFGS([x])
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)
        >>> optimizer.report.converged
        True

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        max_iter: The most iterations in one ``step()``.
        max_eval: The most calls of the closure in one ``step()``.
        tolerance_grad: Stop when no gradient entry is larger. The default is 1e-7, and shrinks
            with a loss whose scale is small.
        tolerance_change: Stop when the loss or the parameters change by less. The default is 1e-9,
            and shrinks likewise.
        history_size: The number of pairs kept.
        line_search_fn: How far to go along each direction. ``None`` is a fixed step.
        initial_scaling: Whether ``gamma`` is ``s'y / y'y`` of the newest pair, or 1.
        pairs: ``"hvp"`` takes ``y`` as the Hessian times ``s``.
        damping: Whether a pair with too little curvature is mended (Powell 1978) or skipped.
        bounds: ``(lower, upper)``, each ``None``, a number, a tensor, or a list of those with one
            for each parameter. The method is then L-BFGS-B.
        history_dtype: ``torch.bfloat16`` halves the history of float32 parameters.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Liu and Nocedal (1989). The compact form is that of Byrd, Nocedal and Schnabel (1994), and
        bounds follow Byrd, Lu, Nocedal and Zhu (1995).
    """

    _name = "LBFGS"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: LineSearch = "strong_wolfe",
        *,
        initial_scaling: bool = True,
        pairs: Literal["step", "hvp"] = "step",
        damping: bool = False,
        bounds: tuple[Bound, Bound] | None = None,
        history_dtype: torch.dtype | None = None,
        **options: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))

    def _in_our_format(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        if not torch_state.is_torchs(state_dict):
            return state_dict
        if self._shards is not None:
            raise ValueError("torch.optim.LBFGS's state cannot be loaded for sharded parameters")
        options = torch_state.options_in(state_dict)
        groups = [{**group, **options} for group in self._groups()]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "torch.distributed has several ranks")
            ours = LBFGS(groups).state_dict()
        torch_state.fill_in(ours["state"], state_dict, listed(groups))
        return ours


class MLBFGS(HessianOptimizer):
    """L-BFGS for noisy gradients, whose pairs are the changes of moving averages::

        X+ = beta X + (1 - beta) x      s = X+ - X
        G+ = beta G + (1 - beta) g      y = G+ - G

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.MLBFGS([x], beta=0.9)
        >>> optimizer.step(lambda: (x - 2).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The fixed step, or a search's first trial.
        beta: The weight of the past. With 0 and no damping the method is L-BFGS.
        history_size: The number of pairs kept.
        initial_scaling: As in :class:`LBFGS`.
        damping: Averaged pairs can lack curvature even after a Wolfe step; this mends them.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Niu et al. (2023), as in Algorithm 3 of Olsson (2025).
    """

    _name = "MLBFGS"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        beta: float = 0.9,
        history_size: int = 50,
        initial_scaling: bool = True,
        damping: bool = True,
        **options: Unpack[LineSearchOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))


class StochasticMLBFGS(HessianOptimizer):
    """mL-BFGS for minibatches. Like SGD it needs no closure and clears no gradients.

    Moving averages of the parameters and the gradient give a pair every ``update_period`` steps.
    Until the first, at twice that, the method is SGD with momentum::

        v+ = momentum v + H g      x+ = x - lr v+

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.StochasticMLBFGS([x], lr=0.25)
        >>> (x - 2).square().sum().backward()
        >>> optimizer.step()
        >>> x.tolist()
        [1.0, 1.0, 1.0]

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The learning rate. Tune it as you would SGD's.
        momentum: The weight of the last velocity.
        beta: The weight of the past in the averages.
        update_period: The number of steps between pairs.
        history_size: The number of pairs kept.
        damping: Whether ``y`` is mixed with ``s``, to keep ``s'y / s's`` within the next two.
        min_curvature: The least ``s'y / s's``. Niu et al. use 0.01, which lets the model lengthen
            a step a hundredfold and diverged more readily in our measurements.
        max_curvature: The greatest.
        initial_scaling: Whether the model starts from ``s'y / y'y`` times the identity.
        **options: ``weight_decay``, ``maximize``, ``callback``, ``process_group`` and
            ``reduce_gradients`` (docs/reference/options.md).

    References:
        Niu et al. (2023).
    """

    _name = "StochasticMLBFGS"
    _needs_closure = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 0.01,
        *,
        momentum: float = 0.9,
        beta: float = 0.99,
        update_period: int = 50,
        history_size: int = 10,
        damping: bool = True,
        min_curvature: float = 0.3,
        max_curvature: float = 1.5,
        initial_scaling: bool = True,
        **options: Unpack[CommonOptions],
    ) -> None:
        super().__init__(params, arguments(locals()))

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # Has a GradScaler leave the skipping to step(). Only where the ranks' gradients differ,
        # since Lightning refuses to clip those of such an optimizer.
        is_averaged = self._shards is not None or self._binding.has_gradient_reducer()
        return self._process_group is not None and self._reduce_gradients and not is_averaged

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step from the gradients that are there, after calling the closure if given."""
        if hasattr(self, "found_inf") and not unscale_together(self, self._process_group):
            return None
        return self._step(closure)
