"""Full-batch L-BFGS on several ranks, each with its own data, under DDP or FSDP2.

torchrun --nproc-per-node 2 examples/python/distributed.py --wrap fsdp --checkpoint run
"""

import os
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torchqn
from support import harness, networks


def train(wrap: str, device: torch.device, steps: int, checkpoint: Path | None) -> None:
    torch.manual_seed(0)
    model: torch.nn.Module = networks.perceptron((4, 64, 64, 1), glorot=True).to(device)
    if wrap == "ddp":
        model = torch.nn.parallel.DistributedDataParallel(model)
    else:
        fully_shard(model, mesh=init_device_mesh(device.type, (dist.get_world_size(),)))
    torch.manual_seed(1 + dist.get_rank())
    inputs = torch.randn(1000, 4, device=device)
    targets = inputs.sin().sum(1, keepdim=True)

    # DDP and FSDP2 both average the gradients themselves.
    optimizer = torchqn.LBFGS(
        model.parameters(), history_size=20, process_group=dist.group.WORLD, reduce_gradients=False
    )

    def state() -> dict[str, object]:
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    if checkpoint is not None and (checkpoint / ".metadata").exists():
        saved = state()
        dcp.load(saved, checkpoint_id=checkpoint)
        set_state_dict(
            model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"]
        )

    for _ in range(steps):
        optimizer.step(lambda: torch.nn.functional.mse_loss(model(inputs), targets))
        if dist.get_rank() == 0:
            print(
                f"iteration {optimizer.report.total_iterations}: loss {optimizer.report.loss:.4g}"
            )
    if checkpoint is not None:
        dcp.save(state(), checkpoint_id=checkpoint)


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--wrap", choices=("ddp", "fsdp"), default="ddp", help="the model in this")
    parser.add_argument("--steps", type=harness.count, default=5, help="of 20 iterations each")
    parser.add_argument("--checkpoint", type=Path, help="a folder to resume from and to save to")
    arguments = parser.parse_args()
    if "LOCAL_RANK" not in os.environ:
        parser.error("start it with torchrun, such as: torchrun --nproc-per-node 2 <this file>")

    device = arguments.device
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    train(arguments.wrap, device, arguments.steps, arguments.checkpoint)
    dist.destroy_process_group()


if __name__ == "__main__":
    harness.run(main)
