"""Methods for a loss that is a sum of squares, or a likelihood."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._core.fit_errors import FitErrors, LossKind, Question, in_either_order
from .._core.kept_graph import KeptGraph
from .._core.optimizer import Optimizer
from .._core.options import Bound, CommonOptions, DampedOptions, arguments
from .._core.shards import listed

# In the order of the enum in C++.
JacobianMethod = Literal[
    "one_pass", "columns", "rows", "unused", "products", "differences", "sparse"
]
_JACOBIAN_METHODS: tuple[JacobianMethod, ...] = get_args(JacobianMethod)


class SquaresOptimizer(Optimizer):
    """An optimizer that reads the loss as a sum of squares, from autograd's graph."""

    def _wrap(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        return KeptGraph(closure, listed(self.param_groups))

    def jacobian_methods(self) -> list[JacobianMethod]:
        """How the last Jacobian was found, for each trainable parameter.

        ``"one_pass"`` is the fast way, which most layers take (docs/how_to/least_squares.md).
        ``"columns"`` takes a backward pass for each of the parameter's values, and ``"rows"`` one
        for each residual. With ``"products"`` the Jacobian was too large or too slow to form, and
        the step came from its products with vectors. ``"differences"`` takes an evaluation or two
        for each value, which is cheapest for a simulation. ``"sparse"`` takes a pass for each set
        of values that share no residual. No residual depends on a parameter that is ``"unused"``,
        though a penalty may.
        """
        codes = self._binding.jacobian_methods(self._groups(), self._shards)
        return [_JACOBIAN_METHODS[code] for code in codes]


class LevenbergMarquardt(SquaresOptimizer):
    """Damped Gauss-Newton steps: the most accurate method for a loss that is a sum of squares.

    It finds the residuals ``r`` and their Jacobian ``J`` in the graph of your loss, and solves::

        (J'J + damping I) step = -J'r

    The closure returns the loss, with or without calling ``backward()``. It may instead return the
    residuals, as one tensor of several elements or a tuple of tensors. The loss may also be a
    likelihood, or with few parameters any smooth function
    (docs/how_to/least_squares.md).

    Example:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = torchqn.LevenbergMarquardt([x])
        >>> optimizer.step(lambda: (x.exp() - 3).square().sum())
        tensor(12.)

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: A factor on each step, of at most 1.
        initial_damping: The first damping, as a share of the trace of ``J'J``. By default a
            small or sparse fit begins with next to none, and anything else with 1e-4, or 1e-2 with
            scaling.
        corrections: The most corrections of a step for the curvature of the residuals. Each takes
            one evaluation.
        scaling: Whether to damp each parameter by the size of its column of ``J``. With ``None``
            it does so for a model that has no weight matrix and no more parameters than residuals.
        bounds: ``(lower, upper)``, each ``None``, a number, a tensor, or a list of those with one
            for each parameter. No evaluation lies outside them. Equal bounds fix a value.
        solver: ``"dense"`` solves for a step exactly, in a time that is cubic in the size.
            ``"low_rank"`` leaves out what the damping hides, in a time that is linear in the
            points (docs/how_to/large_problems.md). ``"sparse"`` is for residuals that each depend
            on a few values (docs/how_to/sparse.md). ``"auto"`` takes the one that it expects to be
            fastest.
        tune_weight_decay: For noisy data: whether to set the weight decay from the data, and stop
            before the noise is fitted (docs/how_to/noisy_data.md).
        max_dense_bytes: The memory for the Jacobian and the solver. The dense solver refuses a
            problem that needs more, and the low-rank one keeps within it. The default is half of a
            GPU's memory, or 4 GiB on the CPU.
        history_size: Ignored. Programs written for ``torch.optim.LBFGS`` pass it.
        line_search_fn: Ignored, for the same reason.
        **options: The options that all optimizers share (docs/reference/options.md).

    References:
        Levenberg (1944); Marquardt (1963); Moré (1978).
    """

    _name = "LevenbergMarquardt"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        initial_damping: float | None = None,
        corrections: int = 10,
        scaling: bool | None = None,
        bounds: tuple[Bound, Bound] | None = None,
        solver: Literal["auto", "dense", "low_rank", "sparse"] = "auto",
        tune_weight_decay: bool = False,
        max_dense_bytes: int | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = None,
        **options: Unpack[DampedOptions],
    ) -> None:
        settings = arguments(locals())
        del settings["history_size"], settings["line_search_fn"]
        super().__init__(params, settings)

    def covariance(self, absolute_sigma: bool = False, *, kind: LossKind | None = None) -> Tensor:
        """The covariance of a fit's parameters, with their values end to end, in float64.

        For squares it is ``s^2 (J'J)^-1``, as in ``scipy.optimize.curve_fit``, and under a robust
        loss Huber's. Any other loss is taken for a negative log-likelihood, summed or a mean, if
        the data bear that out (docs/how_to/error_bars.md).

        A value that equal bounds fix has a variance of zero. So has one that ends on its bound,
        with a warning. It also warns unless the run has reached the minimum.

        Args:
            absolute_sigma: Whether the residuals are divided by their true standard deviations, so
                that ``s`` is 1. It makes no difference to a likelihood.
            kind: What the loss is: ``"least_squares"`` with unknown noise, ``"chi_square"`` or
                -2 log L, ``"likelihood"`` for -log L, or ``"sandwich"`` for any sum of
                independent terms.

        Raises:
            ValueError: If the data do not determine the parameters, or leave open what the loss is.
        """
        return FitErrors(*self._errors((absolute_sigma, kind, False))).matrices[0]

    def standard_errors(
        self,
        of: Callable[[], Tensor] | None = None,
        absolute_sigma: bool = False,
        *,
        kind: LossKind | None = None,
        noise: bool = False,
    ) -> Tensor:
        """The roots of the diagonal of :meth:`covariance`, or the errors of a function's values.

        Args:
            of: Computes a tensor from the parameters, as ``lambda: net(x)`` does.
            absolute_sigma: As for :meth:`covariance`.
            kind: As for :meth:`covariance`.
            noise: Whether to add the noise of a new measurement of those values.
        """
        function, is_absolute = in_either_order(of, absolute_sigma)
        with torch.enable_grad():
            values = None if function is None else function()
        question = (is_absolute, kind, noise)
        return self._binding.standard_errors(self._groups(), self._shards, values, question)

    def _errors(self, question: Question) -> tuple[Any, ...]:
        return self._binding.fit_errors(self._groups(), self._shards, question)


class StochasticGaussNewton(SquaresOptimizer):
    """Gauss-Newton steps on minibatches, for a loss that is a sum of squares.

    ``step(closure)`` calls the closure once. It takes the closures that :class:`LevenbergMarquardt`
    takes. With the batch's residuals ``r`` and their Jacobian ``J``, it keeps as much of the last
    direction ``p`` as the batch agrees with::

        p+ = momentum p - J'(JJ' + lambda I)^-1 (r + momentum J p)      x+ = x + lr p+

    The defaults need no tuning. With noisy data, let a scheduler take ``lr`` down to zero.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = torchqn.StochasticGaussNewton([x])
        >>> for _ in range(100):
        ...     batch = torch.randn(8)
        ...     loss = optimizer.step(lambda: (x * batch - 2 * batch).square().mean())
        >>> round(x.item(), 3)
        2.0

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The share of the direction that a step takes.
        momentum: The share of the last direction that is kept where the batch does not correct it.
        damping: ``lambda``, as a share of the lesser of ``r'r`` and the trace of ``J'J``.
        max_step: The greatest length of a step, over all parameters together. The default suits
            a network's weights. Raise it for parameters that must move by hundreds.
        max_dense_bytes: A batch that needs more memory than this is refused. The default is
            half of a GPU's memory, or 4 GiB on the CPU.
        **options: ``weight_decay``, ``maximize``, ``callback`` and ``process_group``
            (docs/reference/options.md).

    References:
        Goldshlager, Abrahamsen and Lin (2024).
    """

    _name = "StochasticGaussNewton"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 0.3,
        *,
        momentum: float = 0.9,
        damping: float = 0.1,
        max_step: float | None = 0.3,
        max_dense_bytes: int | None = None,
        **options: Unpack[CommonOptions],
    ) -> None:
        settings = arguments(locals())
        if settings.pop("bounds", None) is not None:
            raise ValueError(
                f"{self._name} does not support bounds. Use LevenbergMarquardt or LBFGS for those"
            )
        super().__init__(params, settings)
