"""What an optimizer must do to FSDP2's modules, and torch has no public way for."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor


def modules_with(params: Iterable[Tensor]) -> list[Any]:
    """A parameter does not know its module, so they are found in torch's registry."""
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    modules: list[Any] = [own for own in list(_module_state_mapping) if isinstance(own, FSDPModule)]
    # Until then, a module lists its gathered parameters in place of the shards.
    for module in modules:
        module.reshard()
    wanted = set(params)
    return [module for module in modules if not wanted.isdisjoint(module.parameters())]


def _groups_of(state: Any) -> list[Any]:
    # In torch 2.11 a module has at most one.
    groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
    return [own for own in groups if own is not None]


def _return_to_idle(context: Any) -> None:
    """Stands in for ``reset_iter_state``, which came with torch 2.13."""
    for state in context.all_states:
        state._training_state = idle = type(state._training_state).IDLE
        state._modules_to_run_forward.clear()
        state._comm_ctx.post_forward_order.clear()
        for group in _groups_of(state):
            group._training_state = idle
            group._partial_reduce_output = None
            # It waits for the collectives that are under way, and starts none.
            group.finalize_backward()
    context.iter_forward_root = None
    context.post_backward_final_callback_queued = False


def abandon_iteration(module: Any) -> None:
    """Readies a root module for a new forward, after an exception in its forward or backward.

    Otherwise it takes that forward for a part of the old backward, and gives no gradients.
    """
    root = module._get_fsdp_state()
    if not root._is_root:
        return
    if hasattr(module, "reset_iter_state"):
        module.reset_iter_state()
    else:
        _return_to_idle(root._state_ctx)
    # The gathered parameters keep what the backward had found so far, and would add it to the next.
    for state in root._state_ctx.all_states:
        for param in (own for group in _groups_of(state) for own in group.fsdp_params):
            param.unsharded_accumulated_grad = None
            if hasattr(param, "_unsharded_param"):
                param._unsharded_param.grad = None
