"""Records a closure's forward and backward pass as a CUDA graph, and compares the two."""

import gc
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.extension import native
from .messages import describe, refuse, users_line
from .survey import Backup, Survey, memory_of

_WARM_UP_CALLS = 2


class Evaluation(NamedTuple):
    loss: Tensor
    #: One for each parameter.
    gradients: list[Tensor | None]


class Capture:
    """Making one changes no tensor, no ``.grad`` and no state of torch's random numbers."""

    def __init__(self, closure: Callable[[], Any], params: Sequence[Tensor]) -> None:
        self._closure = closure
        self._params = params
        self._device = params[0].device
        self._backend = torch.get_device_module(self._device)
        self._leaves: Iterable[Tensor] = ()
        self.calls_backward = False
        with self._forked_generators(), Backup() as backup:
            self._leaves = self._surveyed_call(backup).leaves
            self._record(backup)

    # ---- Plain calls.

    def _call_plainly(self, survey: Survey | None = None) -> Evaluation:
        """All ``.grad`` stay as they were."""
        kept = {leaf: leaf.grad for leaf in (*self._params, *self._leaves)}
        try:
            for leaf in kept:
                leaf.grad = None
            # Casts that autocast has kept would be left out of the graph.
            torch.clear_autocast_cache()
            with torch.inference_mode(False), torch.enable_grad(), survey or nullcontext():
                loss = self._loss_with_backward()
            return Evaluation(loss.detach(), [param.grad for param in self._params])
        finally:
            torch.clear_autocast_cache()
            for leaf, gradient in kept.items():
                leaf.grad = gradient

    def _loss_with_backward(self) -> Tensor:
        loss = self._closure()
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.device == self._device):
            found = describe(loss) if isinstance(loss, Tensor) else type(loss).__name__
            refuse(f"it must return the loss as one value on {self._device}, got {found}")
        self.calls_backward = self._has_gradients()
        trained = [param for param in self._params if param.requires_grad]
        if loss.requires_grad and trained and not self.calls_backward:
            loss.backward(inputs=trained)
        if not self._has_gradients():
            refuse("its loss has no gradient by any of params")
        return loss

    def _has_gradients(self) -> bool:
        return any(param.grad is not None for param in self._params)

    def _surveyed_call(self, backup: Backup) -> Survey:
        survey = Survey(backup)
        # The survey cannot see into compiled code, and torch 2.11 would never compile it again.
        with torch.compiler.set_stance("force_eager"):
            self._call_plainly(survey)
        if survey.obstacles:
            refuse(survey.obstacles[0])
        return survey

    def _forked_generators(self) -> Any:
        return torch.random.fork_rng([self._device], device_type=self._device.type)

    # ---- Recording.

    def _record(self, backup: Backup) -> None:
        backend = self._backend
        stream, users_stream = backend.Stream(self._device), backend.current_stream(self._device)
        stream.wait_stream(users_stream)
        # A loss that the user still holds keeps each leaf's node, and with it the stream that it
        # ran on. A capture cannot wait for that stream.
        put_back = native.set_accumulators_aside([*self._leaves])
        try:
            with backend.device(self._device), backend.stream(stream):
                # Libraries choose kernels and take workspaces in their first calls on a stream.
                for _ in range(_WARM_UP_CALLS):
                    self._call_plainly()
                with self._refusing_waits():
                    self.survey = self._surveyed_call(backup)
                # Freeing an older graph in the middle of a capture would break it.
                gc.collect()
                self._check_inputs_are_kept()
                self._capture_on(stream)
        finally:
            put_back()
            users_stream.wait_stream(stream)

    @contextmanager
    def _refusing_waits(self) -> Iterator[None]:
        """A wait is better found here than by a failed capture, which can break torch's state."""
        before = self._backend.get_sync_debug_mode()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Synchronization debug mode")
            self._backend.set_sync_debug_mode("error")
        try:
            yield
        except RuntimeError as error:
            if "synchronizing" not in str(error):
                raise
            refuse(
                f"it waits for the GPU{users_line(error)}. So do item(), print() or an `if` on a "
                "tensor, a mask or a list as an index, torch.tensor() for the GPU, and checks of "
                "errors in torch.linalg and torch.distributions",
                error,
            )
        finally:
            self._backend.set_sync_debug_mode(before)

    def _check_inputs_are_kept(self) -> None:
        for own in self.survey.inputs:
            if not own.is_unchanged():
                refuse(
                    f"it replaces {own.description} that it reads, so each replay would read the "
                    "old one. Change it in place"
                )

    def _capture_on(self, stream: Any) -> None:
        self._graph = self._backend.CUDAGraph()
        first_error = None
        try:
            # Other threads, such as a data loader's, may go on using CUDA.
            with self._backend.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
                try:
                    self._outputs = self._call_plainly()
                except RuntimeError as error:
                    # The end of a broken capture raises one of its own, which says less.
                    first_error = error
                    raise
        except RuntimeError as error:
            cause = first_error or error
            refuse(f"the capture failed{users_line(cause)}: {cause}", cause)

    # ---- Replays.

    def replay(self) -> Evaluation:
        """The next replay overwrites the tensors of this one."""
        self._graph.replay()
        return self._outputs

    def disagreement(self, shrinkage: float = 0) -> str | None:
        """How a replay differs from a plain call, at the parameters times 1 - shrinkage."""
        plain = self._trial(self._call_plainly, shrinkage)
        replayed = self._trial(self.replay, shrinkage)
        epsilon = max(torch.finfo(own.dtype).eps for own in (self._outputs.loss, *self._trained()))
        errors = _distances(plain, replayed)
        allowed = epsilon**0.5 * torch.stack([own.abs().max() for own in plain])
        if (errors <= allowed).all():
            return None
        # Near a minimum the gradient is all rounding, and a GPU may sum in another order each time.
        # Moving the parameters in their last bits shows how much rounding there is.
        for bits in (2, 8):
            moved = self._trial(self.replay, shrinkage + bits * epsilon)
            allowed += 50 * _distances(replayed, moved)
        if errors[0] > allowed[0]:
            return (
                f"a replay's loss is {replayed[0].item():.8g}, and a call's {plain[0].item():.8g}"
            )
        if errors[1] > allowed[1]:
            return f"a replay's gradient differs from a call's by up to {errors[1].item():.3g}"
        return None

    def _trained(self) -> list[Tensor]:
        pairs = zip(self._params, self._outputs.gradients, strict=True)
        return [param for param, gradient in pairs if gradient is not None]

    def _trial(self, evaluate: Callable[[], Evaluation], shrinkage: float) -> list[Tensor]:
        """The loss and the flat gradient, as finite numbers. It leaves nothing changed."""
        moved = self._trained() if shrinkage else []
        outputs = (own for own in self._outputs.gradients if own is not None)
        memories = [*self.survey.written, *map(memory_of, (*moved, *outputs))]
        with self._forked_generators(), Backup(memories):
            for param in moved:
                param.data.mul_(1 - shrinkage)
            loss, gradients = evaluate()
            parts = (
                torch.zeros_like(param) if own is None else own.detach().to_dense()
                for param, own in zip(self._params, gradients, strict=True)
            )
            vectors = loss.flatten(), torch.cat([own.flatten() for own in parts])
            return [own.nan_to_num(0, 0, 0) for own in vectors]


def _distances(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    return torch.stack(
        [(one - other).abs().max() for one, other in zip(first, second, strict=True)]
    )
