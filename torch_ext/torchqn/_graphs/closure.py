"""The closure that replays a CUDA graph, and notices when that no longer stands for the user's."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core.optimizer import Optimizer
from .._core.running_step import Step, running_step
from .._core.shards import listed
from .._methods.gauss_newton import SquaresOptimizer
from .capture import Capture
from .comparison import disagreement
from .messages import describe, refuse
from .tally import Tally

# A plain call may take ten replays' time, so this adds some 5% at most.
_REPLAYS_BETWEEN_COMPARISONS = 200
# Users change a closure between steps, so each starts with a comparison. But a minibatch step is a
# single replay, and would then gain nothing.
_MINIBATCH_STEPS_BETWEEN_COMPARISONS = 32

_WHAT_IS_FIXED = (
    "A replay runs none of the closure's Python, so its numbers, branches and choice of tensors "
    "are fixed. Keep what changes in tensors on the GPU, and change those in place, as by copy_()"
)


def graphed(closure: Callable[[], Any], params: ParamsT) -> Callable[[], Tensor]:
    """Captures a closure's forward and backward pass as a CUDA graph, and returns one that replays.

    A small network on a GPU spends its time in launching kernels, and a replay launches all of them
    at once. Each call of the result sets ``.grad``, as ``zero_grad()`` and ``backward()`` together
    would, and returns the loss with no graph. The quasi-Newton classes take it, with Hessian
    products by finite differences, and so do torch's optimizers. The Gauss-Newton classes do not,
    since they need autograd's graph at each point.

    A replay runs no Python. To change data or a term's weight, keep it in a tensor on the GPU and
    write it in place. To log the loss, wrap the result in a function of your own. Under a
    quasi-Newton class, that may also return the plain sum of several replays.

    The closure is still called at times, to compare it with a replay: now, at the start of each
    later ``step()``, and after each 200 replays, or 32 under :class:`StochasticMLBFGS`. So long
    steps gain most. Those calls change no tensor, but anything that the closure stores or prints
    comes from them.

    This has run only on a simulated device, and not yet on a GPU.

    Args:
        closure: Computes and returns the loss. It may call ``backward()``, and with a
            ``grad_scaler`` it must. Inputs that require a gradient must be leaves, as those from
            ``x.detach().requires_grad_()`` are.
        params: What the optimizer gets. They must be on one CUDA device.

    Raises:
        RuntimeError: With the cause, if the closure waits for the GPU, works on the CPU or with
            other ranks, or gives other results than its replay. The returned closure raises it too,
            once it finds that a tensor has been freed or that the results differ.
    """
    if not callable(closure):
        raise TypeError(f"closure must be a function that returns the loss, got {closure!r}")
    if isinstance(params, Iterator) and not (params := [*params]):
        raise ValueError("params is empty. A generator, as from parameters(), serves only once")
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
        self._uncompared_replays = 0
        # Another point than the capture's shows that the graph follows the parameters.
        if difference := disagreement(self._capture, 0.01) or disagreement(self._capture):
            refuse(f"{difference}. {_WHAT_IS_FIXED}")

    def __call__(self) -> Tensor:
        self._check_tensors()
        step = running_step.get()
        if step is not None and self not in step.checked:
            self._begin(step)
        self._compare_after(_REPLAYS_BETWEEN_COMPARISONS)
        if step is None:
            return self._replay(adds=False)
        tally = step.check_result if isinstance(step.check_result, Tally) else Tally()
        # Most classes clear the gradients before they call the closure. Any that are there then
        # come from another part of the loss, and backward() would add to them.
        loss = self._replay(adds=step.optimizer._needs_closure or tally is step.check_result)
        step.check_result = tally
        return tally.add(loss, self._params)

    def _replay(self, adds: bool) -> Tensor:
        # They may be the last replay's own tensors, which this one overwrites.
        earlier = [
            own.clone() if adds and (own := param.grad) is not None else None
            for param in self._params
        ]
        loss, gradients, of_other_leaves = self._capture.replay()
        self._uncompared_replays += 1
        for param, before, new in zip(self._params, earlier, gradients, strict=True):
            param.grad = new if before is None else before if new is None else before.add_(new)
        for leaf, gradient in of_other_leaves.items():
            leaf.grad = gradient
        return loss.clone()

    def _begin(self, step: Step) -> None:
        step.checked.add(self)
        self._check_optimizer(step.optimizer)
        is_minibatch = not step.optimizer._needs_closure
        self._compare_after(_MINIBATCH_STEPS_BETWEEN_COMPARISONS if is_minibatch else 1)

    def _states_of_params(self) -> list[tuple[int, bool]]:
        return [(param.data_ptr(), param.requires_grad) for param in self._params]

    def _check_tensors(self) -> None:
        """A replay would read memory that now belongs to something else."""
        if self._states_of_params() != self._states:
            _outdated("a parameter has been frozen or unfrozen, or has new memory, as after to()")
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
        if self._uncompared_replays >= replays:
            if difference := disagreement(self._capture):
                _outdated(difference)
            self._uncompared_replays = 0
