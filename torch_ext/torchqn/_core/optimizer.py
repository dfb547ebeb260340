"""The bases of all optimizer classes: ``torch.optim.Optimizer`` over the C++ library."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, overload

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import saved_state, torch_state
from .extension import native
from .loss_scale import ScalerLink
from .options import Callback
from .process_group import GroupReference
from .report import Report, Spectrum, report_from
from .running_step import Step, running_step
from .shards import Shards, like_parameter, listed, local_part

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup
    from typing_extensions import Self

Loss = TypeVar("Loss")

# They describe the job that is running rather than the optimization, so they are not in the
# groups and are not saved.
_ATTACHMENTS = {
    "callback": None,
    "progress": False,
    "grad_scaler": None,
    "process_group": None,
    "reduce_gradients": True,
}

# The dicts are shared, so they are only read.
_default_options = cache(native.default_options)


def check_plain_addition(tensor: Tensor) -> None:
    """Steps are written straight into memory, so they would pass by a class's own update."""
    if type(tensor).add_ is not Tensor.add_:
        raise TypeError(
            f"torchqn cannot train a {type(tensor).__name__}, whose class overrides add_(), as one "
            "does that stays on a manifold. Train a plain tensor of coordinates instead, and map "
            "it onto the manifold inside the closure"
        )


def wants_to_stop(callback: Callable[[Any], Any], report: object) -> bool:
    try:
        answer = callback(report)
    except StopIteration:
        return True
    # Only True itself stops a run, since a lambda that logs may return a count of characters.
    is_scalar = getattr(answer, "shape", None) == ()
    return (answer.item() if is_scalar and hasattr(answer, "item") else answer) is True


def write_progress(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)


def _asks_to_stop(callback: Callback, shards: Shards | None, fields: tuple[Any, ...]) -> bool:
    if shards is not None:
        shards.reshard()
    return wants_to_stop(callback, report_from(fields))


def _with_required_closure(step: Callable[..., Any]) -> inspect.Signature:
    signature = inspect.signature(step)
    own, closure = signature.parameters.values()
    return signature.replace(parameters=[own, closure.replace(default=closure.empty)])


class Optimizer(torch.optim.Optimizer):
    """What every torchqn optimizer offers. docs/reference/guarantees.md lists their rules.

    Attributes:
        callback: Called with the :class:`Report` after each iteration. If it returns ``True`` or
            raises ``StopIteration``, the step stops.
        progress: Whether each step draws a bar of its iterations, with the loss, on standard error.
        grad_scaler: The ``torch.amp.GradScaler`` of a float16 closure.
    """

    _name: ClassVar[str]
    _needs_closure: ClassVar[bool] = True
    callback: Callback | None
    progress: bool
    grad_scaler: torch.amp.GradScaler | None

    def __init__(self, params: ParamsT, options: dict[str, Any]) -> None:
        defaults = _default_options(self._name)
        attachments = {name: options.pop(name, usual) for name, usual in _ATTACHMENTS.items()}
        unknown = [name for name in options if name not in defaults]
        if attachments["progress"] and "max_iter" not in defaults:
            unknown.append("progress")
        if attachments["grad_scaler"] is not None and not self._needs_closure:
            unknown.append("grad_scaler")
        if unknown:
            raise TypeError(f"{self._name} does not support the option {unknown[0]!r}")
        super().__init__(params, {**defaults, **options})
        self._attach(**attachments)

    def _attach(
        self,
        callback: Callback | None,
        progress: bool,
        grad_scaler: torch.amp.GradScaler | None,
        process_group: ProcessGroup | None,
        reduce_gradients: bool,
    ) -> None:
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable, got {callback!r}")
        if not (grad_scaler is None or isinstance(grad_scaler, torch.amp.GradScaler)):
            raise TypeError(f"grad_scaler must be a torch.amp.GradScaler, got {grad_scaler!r}")
        if not (process_group is None or isinstance(process_group, torch.distributed.ProcessGroup)):
            raise TypeError(f"process_group must be a ProcessGroup, got {process_group!r}")
        for name, value in (("progress", progress), ("reduce_gradients", reduce_gradients)):
            if not isinstance(value, bool):
                raise TypeError(f"{name} must be True or False, got {value!r}")
        self._own_options = _default_options(self._name).keys() - set(torch_state.OPTIONS)
        self.callback = callback
        self.progress = progress
        self.grad_scaler = grad_scaler
        self._shards = Shards.of(self.param_groups, process_group)
        self._group = self._shards.group if self._shards else None
        if self._group is None and process_group is not None:
            self._group = GroupReference(process_group)
        self._reduce_gradients = reduce_gradients
        self._binding = native.Binding(
            self._name, self.param_groups, self._shards, self._process_group, reduce_gradients
        )
        self._may_lack_group = self._process_group is None and torch.distributed.is_available()
        self._params = listed(self.param_groups)
        self._may_accumulate = True
        self._warn_of_lone_ranks()
        self._show_totals()
        self._show_names()

    @property
    def _process_group(self) -> ProcessGroup | None:
        return None if self._group is None else self._group.get()

    def _warn_of_lone_ranks(self) -> None:
        if self._may_lack_group and torch.distributed.is_initialized():
            self._may_lack_group = False
            if torch.distributed.get_world_size() > 1:
                warnings.warn(
                    f"torch.distributed has several ranks, but this {self._name} has no "
                    "process_group, so each rank decides alone and DDP may hang. Pass "
                    "process_group=torch.distributed.group.WORLD.",
                    stacklevel=3,
                )

    def _warn_of_accumulation(self, closure: object) -> None:
        # Lightning binds its module to the closure. The library notices only from the second step.
        for bound in getattr(closure, "args", ()) if isinstance(closure, partial) else ():
            batches = getattr(getattr(bound, "_trainer", None), "accumulate_grad_batches", 1)
            if batches != 1 and self._needs_closure:
                self._may_accumulate = False
                warnings.warn(
                    f"{self._name} sees only what the closure computes, and Lightning's covers "
                    f"only the last of the accumulate_grad_batches={batches} batches. Gradient "
                    "accumulation discards the others: use one large batch, or manual "
                    "optimization with a closure that goes through them all.",
                    stacklevel=4,
                )

    def _completed(self, group: dict[str, Any]) -> dict[str, Any]:
        """A group that was made for torch's optimizer lacks the options that only we have."""
        if not group.keys() >= self._own_options:
            for name in sorted(self._own_options - group.keys()):
                group[name] = self.defaults[name]
        return group

    def _groups(self) -> list[dict[str, Any]]:
        return [self._completed(group) for group in self.param_groups]

    def _first_state(self) -> dict[str, Any]:
        first = next((group["params"][0] for group in self.param_groups if group["params"]), None)
        return {} if first is None else self.state[first]

    def _show_totals(self) -> None:
        # Programs written for torch.optim.LBFGS read these. Besides, torch.distributed.checkpoint
        # takes a made-up step if it finds `state` empty.
        self._binding.show(self._first_state())

    def _show_names(self) -> None:
        if saved_state.may_be_flattened():
            shared, own, _ = self._binding.save(self._groups(), self._shards, True)
            saved_state.show_names(self.state, listed(self.param_groups), shared, own)

    def _gather_flat_grad(self) -> Tensor:
        """Like ``_params``, it is private in torch, and programs use it all the same."""
        gradients = [
            torch.zeros_like(param) if param.grad is None else param.grad.to_dense()
            for param in self._params
        ]
        return torch.cat(
            [
                (torch.view_as_real(own.resolve_conj()) if own.is_complex() else own).reshape(-1)
                for own in gradients
            ]
        )

    @property
    def report(self) -> Report:
        """What the last :meth:`step` did, and why it stopped."""
        return report_from(self._binding.report())

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], Loss]) -> Loss: ...
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Iterates from the parameters as they are now, and returns the loss there.

        Args:
            closure: Computes and returns the loss. It may call ``backward()``, or leave that to
                the optimizer, which can then take exact Hessian products.
        """
        return self._step(closure)

    # neurodiffeq passes a closure only to a step() whose signature demands one, as torch's does.
    step.__signature__ = _with_required_closure(step)  # type: ignore[attr-defined]

    def _wrap(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        return closure

    def _step(self, closure: Callable[[], Any] | None) -> Any:
        if not (closure is None or callable(closure)):
            raise TypeError(f"closure must be a function that returns the loss, got {closure!r}")
        self._warn_of_lone_ranks()
        if self._may_accumulate:
            self._warn_of_accumulation(closure)
        callback = (
            None if self.callback is None else partial(_asks_to_stop, self.callback, self._shards)
        )
        step = Step(self)
        closure = None if closure is None else partial(step.call, self._wrap(closure))
        link = None
        if closure is not None and self.grad_scaler is not None and self.grad_scaler.is_enabled():
            link = ScalerLink(self.grad_scaler, listed(self.param_groups)[0].device)
            closure = link.wrap(closure)
        outer_step = running_step.set(step)
        try:
            loss_scale = None if link is None else link.loss_scale
            write = write_progress if self.progress and "max_iter" in self.defaults else None
            return self._binding.step(
                self._groups(),
                self._shards,
                closure,
                callback,
                write,
                loss_scale,
                self._first_state(),
            )
        except BaseException:
            if self._shards is not None:
                self._shards.recover()
            raise
        finally:
            running_step.reset(outer_step)
            self._show_totals()
            if self._shards is not None:
                self._shards.reshard()
            if link is not None:
                link.mirror()

    def reset(self) -> None:
        """Forgets everything learned and counted, as if newly constructed with today's options."""
        self._binding.reset(self._groups(), self._shards)
        self._show_totals()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a group. The model is dropped, since its pairs do not cover the new parameters."""
        for name in (*_ATTACHMENTS, "bounds"):
            if isinstance(param_group, dict) and name in param_group and name not in self.defaults:
                raise ValueError(f"{self._name} does not support {name!r} in a parameter group")
        super().add_param_group(param_group)
        try:
            for param in self.param_groups[-1]["params"]:
                check_plain_addition(param)
            if hasattr(self, "_binding"):
                self._binding.check(self._groups(), self._shards)
        except BaseException:
            self.param_groups.pop()
            raise
        if hasattr(self, "_binding"):
            self._params = listed(self.param_groups)

    def _saved_state(self) -> dict[str, Any]:
        fields = self._binding.save(self._groups(), self._shards, False)
        self._show_names()
        return saved_state.pack(self.param_groups, *fields, self.state)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, of only tensors and plain values (docs/reference/saved_state.md).

        With a ``process_group``, every rank must call it.
        """
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state_dict = self._saved_state()
        for after in self._optimizer_state_dict_post_hooks.values():
            changed = after(self, state_dict)
            state_dict = state_dict if changed is None else changed
        return state_dict

    def _in_our_format(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restores the state and the options, or raises and changes nothing."""
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = dict(state_dict)
            changed = before(self, state_dict)
            state_dict = state_dict if changed is None else changed
        state_dict = self._in_our_format(state_dict)
        shared = saved_state.shared_fields(state_dict)
        newer_options = self._binding.check_origin(shared)
        groups, own = saved_state.unpack(state_dict, self.param_groups)
        groups = [self._completed({**newer_options, **group}) for group in groups]
        entries = saved_state.users_entries(state_dict, self.param_groups)
        self._binding.load(groups, self._shards, shared, own)
        # In place, because schedulers and other callers may hold on to the groups.
        for group, loaded in zip(self.param_groups, groups, strict=True):
            group.clear()
            group.update(loaded)
        self.state.clear()
        self.state.update(entries)
        self._show_totals()
        self._show_names()
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        # Like torch's hooks, the callback is left out. A process group cannot be pickled.
        return {
            "defaults": self.defaults,
            "param_groups": self.param_groups,
            "saved": self._saved_state(),
            "attachments": {"grad_scaler": self.grad_scaler},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        groups = {name: state[name] for name in ("defaults", "param_groups")}
        # An earlier release's pickle lacks the options that have come since.
        for name, value in _default_options(self._name).items():
            for options in (state["defaults"], *state["param_groups"]):
                options.setdefault(name, value)
        super().__setstate__({**groups, "state": defaultdict(dict)})
        self._attach(**{**_ATTACHMENTS, **state["attachments"]})
        self.load_state_dict(state["saved"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        state = deepcopy(self.__getstate__(), memo)
        state["attachments"].update(
            callback=self.callback,
            progress=self.progress,
            process_group=self._process_group,
            reduce_gradients=self._reduce_gradients,
        )
        twin.__setstate__(state)
        return twin


class HessianOptimizer(Optimizer):
    """An optimizer that keeps a model of the Hessian, which starts as the identity."""

    @overload
    def inverse_hessian_product(self, v: Tensor) -> Tensor: ...
    @overload
    def inverse_hessian_product(self, v: Sequence[Tensor]) -> list[Tensor]: ...
    def inverse_hessian_product(self, v: Tensor | Sequence[Tensor]) -> Tensor | list[Tensor]:
        """The model's inverse Hessian times ``v``, in the form that ``v`` has.

        Args:
            v: One tensor for each trainable parameter, in its shape, or one tensor with all their
                values end to end.
        """
        if isinstance(v, Tensor):
            return self._binding.inverse_product_of_vector(self._groups(), self._shards, v)
        products = self._binding.inverse_product_of_tensors(
            self._groups(), self._shards, [local_part(tensor) for tensor in v]
        )
        return [like_parameter(product, like) for product, like in zip(products, v, strict=True)]

    def spectrum(self) -> Spectrum:
        """The extreme eigenvalues and the condition number of the model's inverse Hessian."""
        return Spectrum(*self._binding.spectrum(self._groups(), self._shards))
