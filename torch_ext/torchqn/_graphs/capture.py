"""Records a closure's forward and backward pass as a CUDA graph."""

import gc
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._core.extension import native
from .messages import describe, refuse, refuse_wait, users_line
from .survey import Backup, Survey

_WARM_UP_CALLS = 2


class Evaluation(NamedTuple):
    loss: Tensor
    #: One for each parameter.
    gradients: list[Tensor | None]
    #: What the closure's own backward() has left in other tensors, by those.
    of_other_leaves: WeakIdKeyDictionary


class _WaitError(RuntimeError):
    """The closure has made the CPU wait for the GPU. Its cause is torch's error."""


class Capture:
    """Making one changes no tensor, no ``.grad`` and no state of torch's random numbers."""

    def __init__(self, closure: Callable[[], Any], params: Sequence[Tensor]) -> None:
        self._closure = closure
        self.params = params
        self._device = params[0].device
        self._backend = torch.get_device_module(self._device)
        self._leaves: Iterable[Tensor] = ()
        self.calls_backward = False
        with self.forked_generators(), Backup() as backup:
            self._surveyed_call(backup)
            self._leaves = self.survey.leaves
            self._record(backup)

    # ---- Plain calls.

    def call_plainly(self, survey: Survey | None = None) -> Evaluation:
        """All ``.grad`` stay as they were."""
        kept = {leaf: leaf.grad for leaf in (*self.params, *self._leaves)}
        try:
            for leaf in kept:
                leaf.grad = None
            # Casts that autocast has kept would be left out of the graph.
            torch.clear_autocast_cache()
            with torch.inference_mode(False), torch.enable_grad(), survey or nullcontext():
                loss = self._loss_with_backward()
                gradients = [param.grad for param in self.params]
                others = {
                    own: own.grad for own in kept.keys() - self.params if own.grad is not None
                }
            return Evaluation(loss.detach(), gradients, WeakIdKeyDictionary(others))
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
        trained = [param for param in self.params if param.requires_grad]
        if loss.requires_grad and trained and not self.calls_backward:
            loss.backward(inputs=trained)
        if not self._has_gradients():
            refuse("its loss has no gradient by any of params")
        return loss

    def _has_gradients(self) -> bool:
        return any(param.grad is not None for param in self.params)

    def _surveyed_call(self, backup: Backup) -> Evaluation:
        self.survey = Survey(backup)
        # The survey cannot see into compiled code, and torch 2.11 would never compile it again.
        with torch.compiler.set_stance("force_eager"):
            evaluation = self.call_plainly(self.survey)
        if self.survey.obstacles:
            refuse(self.survey.obstacles[0])
        return evaluation

    def forked_generators(self) -> Any:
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
                call = self._warm_up(backup)
                # Freeing an older graph in the middle of a capture would break it.
                gc.collect()
                self._check_inputs_are_kept()
                self._capture_on(stream, call)
        finally:
            put_back()
            users_stream.wait_stream(stream)

    def _warm_up(self, backup: Backup) -> Callable[[], Evaluation]:
        """Returns a way to call the closure that does not wait for the GPU."""
        # Libraries choose kernels and take workspaces in their first calls on a stream.
        for _ in range(_WARM_UP_CALLS):
            self.call_plainly()
        surveyed = partial(self._surveyed_call, backup)
        try:
            self._without_waits(surveyed)
        except _WaitError as wait:
            refuse_wait(wait.__cause__)
        try:
            self._without_waits(self.call_plainly)
        except _WaitError:
            # Some derivatives, such as that of prod(), look at their values to save work. Under a
            # dispatch mode, which the survey is, torch takes formulas that do not.
            return surveyed
        return self.call_plainly

    def _without_waits(self, call: Callable[[], Evaluation]) -> Evaluation:
        """A wait raises before it reaches CUDA, where it would break a capture for good."""
        before = self._backend.get_sync_debug_mode()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Synchronization debug mode")
            self._backend.set_sync_debug_mode("error")
        try:
            return call()
        except RuntimeError as error:
            if "synchronizing" in str(error):
                raise _WaitError from error
            raise
        finally:
            self._backend.set_sync_debug_mode(before)

    def _check_inputs_are_kept(self) -> None:
        for own in self.survey.inputs:
            if not own.is_unchanged():
                refuse(
                    f"it replaces {own.description} that it reads, so each replay would read the "
                    "old one. Change it in place"
                )

    def _capture_on(self, stream: Any, call: Callable[[], Evaluation]) -> None:
        self._graph = self._backend.CUDAGraph()
        first_error = None
        try:
            # Other threads, such as a data loader's, may go on using CUDA.
            with self._backend.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
                try:
                    self.outputs = self._without_waits(call)
                except RuntimeError as error:
                    # The end of a broken capture raises one of its own, which says less.
                    first_error = error
                    raise
        except RuntimeError as error:
            cause = first_error or error
            if isinstance(cause, _WaitError):
                refuse_wait(cause.__cause__)
            refuse(f"the capture failed{users_line(cause)}: {cause}", cause)

    def replay(self) -> Evaluation:
        """The next replay overwrites the tensors of this one."""
        self._graph.replay()
        return self.outputs
