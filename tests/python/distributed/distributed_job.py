"""The model that the ranks of distributed_scenarios.py train, its wrappers and its optimizers."""

import warnings
from functools import partial

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor

import torchqn
from problems import flat, one_at_a_time

COMPACT = {
    "LBFGS": partial(torchqn.LBFGS, history_size=4, weight_decay=1e-3),
    "bounded": partial(torchqn.LBFGS, history_size=4, bounds=(-0.4, 0.5)),
    "MLBFGS": torchqn.MLBFGS,
    "NAQ": partial(torchqn.NAQ, history_size=4),
    "LSR1": torchqn.LSR1,
    "SampledLBFGS": partial(torchqn.SampledLBFGS, history_size=3),
    "SampledLSR1": partial(torchqn.SampledLSR1, history_size=3, pairs="hvp"),
    "krylov": partial(torchqn.SampledLSR1, history_size=3, pairs="hvp", sampling="krylov"),
    "SSBroyden-limited": partial(torchqn.SSBroyden, history_size=3),
    "adaptive": partial(torchqn.LBFGS, line_search_fn="adaptive"),
    "NonlinearCG": torchqn.NonlinearCG,
    "stochastic": partial(torchqn.StochasticMLBFGS, lr=0.02, update_period=2, beta=0.5),
}
DENSE = {"dense-NAQ": torchqn.NAQ, "SSBroyden": torchqn.SSBroyden, "SR1": torchqn.SR1}


class Job:
    """A small regression, on this rank's share of the rows, or with `wrapping` None on all."""

    device = "cpu"

    def __init__(self, wrapping, depth=1, group=None):
        torch.manual_seed(0)
        # 5 rows do not divide evenly, and the last layer's one row leaves some shards empty.
        hidden = [layer for _ in range(depth - 1) for layer in (nn.Linear(5, 5), nn.Tanh())]
        self.model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), *hidden, nn.Linear(5, 1)).double()
        self.model.to(self.device)
        self.inputs = torch.randn(48, 3, dtype=torch.float64).to(self.device)
        self.options = {} if wrapping is None else {"process_group": group or dist.group.WORLD}
        if wrapping is not None:
            self.inputs = self.inputs.chunk(dist.get_world_size())[dist.get_rank()]
        if wrapping == "ddp":
            self.model = nn.parallel.DistributedDataParallel(self.model, process_group=group)
            self.options["reduce_gradients"] = False
        elif wrapping in ("fsdp", "mixed", "hsdp"):
            shape = (
                (2, dist.get_world_size() // 2) if wrapping == "hsdp" else (dist.get_world_size(),)
            )
            names = ("copies", "shards")[-len(shape) :]
            mesh = (
                DeviceMesh.from_group(group, "cpu")
                if group
                else init_device_mesh("cpu", shape, mesh_dim_names=names)
            )
            fully_shard(self.model[0], mesh=mesh)
            fully_shard(
                self.model,
                mesh=mesh,
                ignored_params={self.model[-1].weight} if wrapping == "mixed" else None,
            )
            self.options = {}

    def __call__(self):
        return (self.model(self.inputs)[:, 0] - self.inputs.sin().sum(1)).square().mean()

    def optimizer(self, make, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*no process_group")
            return one_at_a_time(make, self.model.parameters(), **self.options, **options)

    def values(self):
        return flat(
            own.full_tensor() if isinstance(own, DTensor) else own
            for own in self.model.parameters()
        )


def assert_same_on_all_ranks(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    assert values == [value] * len(values)
