"""DTensor parameters, as FSDP2 makes them, presented to C++ as plain local tensors."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, TypeGuard

import torch
from torch import Tensor

from . import fsdp
from .process_group import GroupReference

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup
    from torch.distributed.tensor import DTensor


def is_dtensor(value: object) -> TypeGuard[DTensor]:
    # Importing the module is slow, and whoever has a DTensor has already done so.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


def local_part(value: Any) -> Any:
    return value.to_local().detach() if is_dtensor(value) else value


def listed(groups: list[dict[str, Any]]) -> list[Tensor]:
    return [param for group in groups for param in group["params"]]


def _shard_axis(param: Tensor) -> int | None:
    """The axis of the mesh along which a parameter is divided, if there is one."""
    if not is_dtensor(param):
        return None
    axes = [axis for axis, place in enumerate(param.placements) if not place.is_replicate()]
    if len(axes) > 1 or (axes and param.placements[axes[0]] != torch.distributed.tensor.Shard(0)):
        raise ValueError(
            "DTensor parameters must be sharded on dimension 0 along one axis of their mesh, as "
            f"fully_shard does by default; got placements {param.placements}"
        )
    return axes[0] if axes else None


class Shards:
    """Stand-ins for the DTensors among an optimizer's parameters, on the same memory."""

    def __init__(self, groups: list[dict[str, Any]], process_group: ProcessGroup | None) -> None:
        self._groups = groups
        self._stand_ins: dict[DTensor, Tensor] = {}
        self._modules: list[Any] = []
        self._modules_cover = 0
        self._failed_recovery = ""
        trained = [param for param in listed(groups) if param.requires_grad]
        first = next(param for param in listed(groups) if is_dtensor(param))
        mesh = first.device_mesh
        if process_group is None:
            process_group = mesh.get_group() if mesh.ndim == 1 else torch.distributed.group.WORLD
        if process_group is None or process_group.size() != mesh.size():
            raise ValueError(
                f"process_group must be the {mesh.size()} ranks of the parameters' mesh"
            )
        self.group = GroupReference(process_group)

        axes = {_shard_axis(param) for param in trained} or {None}
        has_copies = any(axis is not None and mesh.size(axis) < mesh.size() for axis in axes)
        meshes = {param.device_mesh for param in trained if is_dtensor(param)}
        if len(meshes) > 1 or (has_copies and len(axes) > 1):
            raise ValueError(
                "DTensor parameters must share one mesh, and if it has a replicated axis, every "
                "trainable parameter must be sharded along the same other axis"
            )
        # Of the ranks that hold copies of a shard, only the first adds it to an inner product.
        self.counts = not has_copies or all(
            mesh.get_local_rank(axis) == 0 for axis in range(mesh.ndim) if axis not in axes
        )

    @staticmethod
    def of(groups: list[dict[str, Any]], process_group: ProcessGroup | None) -> Shards | None:
        params = listed(groups)
        if any(getattr(param, "_fsdp_flattened", False) for param in params):
            raise ValueError("FullyShardedDataParallel is not supported; use fully_shard (FSDP2)")
        return Shards(groups, process_group) if any(map(is_dtensor, params)) else None

    def _stand_in(self, param: DTensor) -> Tensor:
        local: Tensor = local_part(param)
        stand_in = self._stand_ins.setdefault(param, local)
        # FSDP2 may move a shard to new memory, as it does when it first pads it.
        stand_in.data = local
        return stand_in.requires_grad_(param.requires_grad)

    def places(self) -> list[tuple[Tensor, list[int] | None, int]]:
        """For each parameter: its local tensor, its whole shape if sharded, and its first row."""
        places: list[tuple[Tensor, list[int] | None, int]] = []
        for param in listed(self._groups):
            axis = _shard_axis(param) if param.requires_grad else None
            if not is_dtensor(param):
                places.append((param, None, 0))
            elif axis is None:
                places.append((self._stand_in(param), None, 0))
            else:
                mesh, rows = param.device_mesh, param.shape[0]
                first_row = -(-rows // mesh.size(axis)) * mesh.get_local_rank(axis)
                places.append((self._stand_in(param), list(param.shape), min(rows, first_row)))
        return places

    def reshard(self) -> None:
        """Drops gathered parameters, which FSDP2 would go on using after the shards have changed.

        It keeps them after a forward that no backward follows, as in a validation.
        """
        for module in self._fsdp_modules():
            module.reshard()

    def _fsdp_modules(self) -> list[Any]:
        if self._modules_cover != len(self._stand_ins):
            self._modules = fsdp.modules_with(self._stand_ins)
            self._modules_cover = len(self._stand_ins)
        return self._modules

    def recover(self) -> None:
        """After an exception, which may have left FSDP2 in the middle of an iteration."""
        try:
            for module in self._fsdp_modules():
                fsdp.abandon_iteration(module)
        except (AttributeError, RuntimeError) as error:
            # The caller is raising the exception that matters. This one waits for the next step.
            self._failed_recovery = repr(error)

    def clear_gradients(self) -> None:
        if self._failed_recovery:
            raise RuntimeError(
                "an exception left FSDP2 in the middle of an iteration, and this version of torch "
                f"could not be reset ({self._failed_recovery}). Build the model and the optimizer "
                "again, and load a checkpoint"
            )
        self.reshard()
        for param in self._stand_ins:
            param.grad = None

    def expose_gradients(self) -> None:
        for param in self._stand_ins:
            gradient = param.grad
            if is_dtensor(gradient) and gradient.placements != param.placements:
                gradient = gradient.redistribute(placements=param.placements)
            self._stand_in(param).grad = local_part(gradient)


def like_parameter(value: Any, param: Tensor) -> Any:
    """A local tensor in a parameter's shape, or a stack of them, distributed as that is."""
    axis = _shard_axis(param)
    if not (isinstance(value, Tensor) and is_dtensor(param)) or axis is None:
        return value
    is_real_view = param.is_complex() and not value.is_complex()
    dim = value.dim() - param.dim() - is_real_view
    shape = torch.Size([*value.shape[:dim], param.shape[0], *value.shape[dim + 1 :]])
    placements = list(param.placements)
    placements[axis] = torch.distributed.tensor.Shard(dim)
    stride = torch.empty(shape, device="meta").stride()
    # By way of an outline, because from_local would move a tensor on the host to the mesh's device.
    outline = torch.distributed.tensor.DTensor.from_local(
        value.to("meta"), param.device_mesh, placements, shape=shape, stride=stride
    )
    distributed = torch.empty_like(outline, device=value.device)
    local_part(distributed).copy_(value)
    return distributed
