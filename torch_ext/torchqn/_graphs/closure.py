"""The closure that replays a CUDA graph, and notices when that no longer stands for the user's."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core.optimizer import Optimizer
from .._core.running_step import running_step
from .._core.shards import listed
from .._methods.gauss_newton import SquaresOptimizer
from .capture import Capture
from .messages import describe, refuse

# A plain call may take ten replays' time, so comparing this seldom costs about 5% at most.
_MOST_UNCOMPARED_REPLAYS = 200

_WHAT_IS_FIXED = (
    "A replay runs none of the closure's Python, so its numbers, branches and choice of tensors "
    "are fixed. Keep what changes in tensors on the GPU, and change those in place, as by copy_()"
)


def graphed(closure: Callable[[], Any], params: ParamsT) -> Callable[[], Tensor]:
    """Captures a closure's forward and backward pass as a CUDA graph, and returns one that replays.

    A small network on a GPU spends its time in launching kernels, and a replay launches all of them
    at once. Each call of the result sets the parameters' ``.grad`` and returns the loss.
    The quasi-Newton classes take it, with Hessian products by finite differences. The Gauss-Newton
    classes do not, since they need autograd's graph at each point.

    A replay runs no Python. To change data or a term's weight, keep it in a tensor on the GPU and
    write it in place. A replay is compared with a plain call now, and again at the start of some
    steps: the second, ever fewer after it, and then the next after each 200 replays. So the closure
    is still called at times, but that changes no tensor.

    This has run only on a simulated device, and not yet on a GPU.

    Args:
        closure: Computes and returns the loss. It may call ``backward()``, and with a
            ``grad_scaler`` it must.
        params: What the optimizer gets. They must be on one CUDA device.

    Raises:
        RuntimeError: With the cause, if the closure waits for the GPU, works on the CPU or with
            other ranks, or gives other results than its replay. The returned closure raises it too,
            once it finds that a tensor has been replaced or that the results differ.
    """
    if not callable(closure):
        raise TypeError(f"closure must be a function that returns the loss, got {closure!r}")
    tensors = [*dict.fromkeys(listed(torch.optim.Optimizer(params, {}).param_groups))]
    devices = {param.device for param in tensors}
    if len(devices) != 1 or not _has_graphs(*devices):
        raise ValueError(
            "torchqn.graphed needs all of params on one CUDA device, but they are on "
            f"{' and '.join(sorted(map(str, devices))) or 'none'}. Without a GPU, give the "
            "optimizer the closure itself"
        )
    if any(map(torch.nn.parameter.is_lazy, tensors)):
        refuse("a lazy module has not made its parameters yet. Call the closure once first")
    return GraphedClosure(closure, tensors)


def _has_graphs(device: torch.device) -> bool:
    return hasattr(getattr(torch, device.type, None), "CUDAGraph")


def _outdated(cause: str) -> NoReturn:
    raise RuntimeError(
        f"the closure has changed since torchqn.graphed captured it: {cause}. {_WHAT_IS_FIXED}, or "
        "call graphed again"
    )


class GraphedClosure:
    def __init__(self, closure: Callable[[], Any], params: list[Tensor]) -> None:
        self._params = params
        self._capture = Capture(closure, params)
        self._states = self._states_of_params()
        self._replays = 0
        self._replays_at_comparison = 0
        # At another point than the capture's, to see that the graph follows the parameters.
        if difference := self._capture.disagreement(shrinkage=0.01):
            refuse(f"{difference}. {_WHAT_IS_FIXED}")

    def __call__(self) -> Tensor:
        self._check_tensors()
        step = running_step.get()
        if step is None:
            self._compare_after(_MOST_UNCOMPARED_REPLAYS)
        elif self not in step.checked:
            step.checked.add(self)
            self._check_optimizer(step.optimizer)
            # Users change a closure between steps, and most who do so begin early.
            self._compare_after(min(_MOST_UNCOMPARED_REPLAYS, max(1, self._replays_at_comparison)))

        # Such a step clears the gradients for each evaluation. Any that are there come from another
        # part of the loss, as from the last of several batches, and backward() would add to them.
        adds = step is not None and step.optimizer._needs_closure
        earlier = [
            own.clone() if adds and (own := param.grad) is not None else None
            for param in self._params
        ]
        loss, gradients = self._capture.replay()
        self._replays += 1
        for param, before, new in zip(self._params, earlier, gradients, strict=True):
            param.grad = new if before is None else before if new is None else before.add_(new)
        return loss.clone()

    def _states_of_params(self) -> list[tuple[int, bool]]:
        return [(param.data_ptr(), param.requires_grad) for param in self._params]

    def _check_tensors(self) -> None:
        """A replay would read memory that now belongs to something else."""
        if self._states_of_params() != self._states:
            _outdated("a parameter has been moved, converted, frozen or unfrozen")
        for own in self._capture.survey.inputs:
            if not own.is_unchanged():
                change = "changed" if own.is_on_host else "replaced or freed"
                _outdated(f"{own.description} that it reads has been {change}")

    def _check_optimizer(self, optimizer: Optimizer) -> None:
        if isinstance(optimizer, SquaresOptimizer):
            raise TypeError(
                f"{optimizer._name} cannot use a closure from torchqn.graphed. It reads the "
                "Jacobian from autograd's graph at each point, and a replay builds none. Pass the "
                "closure itself, or use a quasi-Newton class such as SSBroyden"
            )
        scaler = optimizer.grad_scaler
        if scaler is not None and scaler.is_enabled() and not self._capture.calls_backward:
            raise ValueError(
                "with a grad_scaler, the closure that torchqn.graphed captures must call "
                "scaler.scale(loss).backward() itself, so that the graph includes the scale"
            )
        own = set(self._params)
        for param in listed(optimizer.param_groups):
            if param.requires_grad and param not in own and self._capture.survey.has_read(param):
                raise ValueError(
                    f"the optimizer trains {describe(param)} that the closure reads, but that was "
                    "not among the params of torchqn.graphed, so it would get no gradient"
                )

    def _compare_after(self, replays: int) -> None:
        if self._replays - self._replays_at_comparison >= replays:
            if difference := self._capture.disagreement():
                _outdated(difference)
            self._replays_at_comparison = self._replays
