"""
Two ranks with torchrun
=======================

We split the data between two processes, called *ranks*, and train one model on all of it. The
optimizer takes the same steps as one process with all the data would.

You would start such a script with ``torchrun --nproc-per-node 2``. This one does that itself if you
start it with ``python``, and then compares the two ways.
"""

# %%
# Training
# --------
# Rank ``r`` takes every second point, starting from point ``r``. The ``process_group`` is the only
# change to the optimizer. It averages the ranks' losses and gradients, so the model needs no
# wrapper.

import json
import os
import subprocess
import sys

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from torch import nn

import torchqn


def train(rank: int, ranks: int, group: dist.ProcessGroup | None) -> list[float]:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1)).double()
    x = torch.randn(2000, 2, dtype=torch.float64)[rank::ranks]
    y = x.sin().sum(1, keepdim=True)

    losses: list[float] = []
    optimizer = torchqn.LBFGS(model.parameters(), max_iter=50, process_group=group)
    optimizer.callback = lambda report: losses.append(report.loss)
    optimizer.step(lambda: nn.functional.mse_loss(model(x), y))
    return losses


# %%
# Each rank
# ---------
# torchrun starts this file once for each rank, and sets ``RANK``. On GPUs, use ``"nccl"`` for
# ``"gloo"``, and move the model and the data to the rank's device.

if "RANK" in os.environ:
    dist.init_process_group("gloo")
    losses = train(dist.get_rank(), dist.get_world_size(), dist.group.WORLD)
    if dist.get_rank() == 0:
        print(json.dumps(losses))
    dist.destroy_process_group()
    sys.exit()

# %%
# Starting the ranks
# ------------------
# The other options keep the job on this machine, and let it pick a free port.

torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
together = json.loads(subprocess.check_output([*torchrun, *local, sys.argv[0]]))
alone = train(rank=0, ranks=1, group=None)
print(f"two ranks:   loss {together[-1]:.4e}")
print(f"one process: loss {alone[-1]:.4e}")

figure, panel = plt.subplots(figsize=(6, 3.6), layout="constrained")
panel.semilogy(alone, label="one process")
panel.semilogy(together, ".", label="two ranks")
panel.set(xlabel="iteration", ylabel="loss")
panel.legend()
plt.show()

# %%
# The two differ only by rounding, since the sums are taken in another order. Over hundreds of
# iterations that difference grows, as it does between two processors. For DDP, FSDP2 and
# checkpoints, see :doc:`/how_to/distributed`.
