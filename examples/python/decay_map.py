"""A map of decay times, from one fit for each pixel of a noisy series of images.

Each pixel's signal is an amplitude times exp(-t / decay time), as in the T2 maps of magnetic
resonance. The object is made up: a disc with three inserts. A few pixels are dead, and read NaN.
"""

import time
import warnings

import torch
from torch import Tensor

import torchqn
from support import harness

# The centre, radius and decay time of each disc, in an image from -1 to 1 and in milliseconds.
DISCS = (
    (0, 0, 1.5, 30),
    (0, 0, 0.9, 60),
    (-0.4, -0.3, 0.25, 110),
    (0.4, -0.3, 0.2, 40),
    (0, 0.4, 0.3, 150),
)
NOISE = 0.02
DEAD_SHARE = 0.001


def decay_times(side: int) -> Tensor:
    rows, columns = torch.meshgrid(2 * [torch.linspace(-1, 1, side)], indexing="ij")
    image = torch.zeros(side, side, dtype=torch.float64)
    for across, down, radius, decay in DISCS:
        image[torch.hypot(columns - across, rows - down) < radius] = decay
    return image


def misfit(x: Tensor, signals: Tensor, times: Tensor) -> Tensor:
    amplitude, decay = x[:, :1], x[:, 1:]
    return (amplitude * torch.exp(-times / decay) - signals).square().sum(1)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--side", type=harness.count, default=128, help="pixels along a side")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    truth = decay_times(arguments.side)
    times = torch.linspace(10, 240, 24, dtype=torch.float64)
    signals = torch.exp(-times / truth.view(-1, 1))
    signals += NOISE * torch.randn_like(signals)
    signals[torch.rand(len(signals)) < DEAD_SHARE] = torch.nan

    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torchqn.minimize_batch")
        result = torchqn.minimize_batch(
            misfit,
            signals.new_tensor([0.5, 80]).expand(len(signals), 2).to(arguments.device),
            batch_args=(signals.to(arguments.device),),
            args=(times.to(arguments.device),),
            bounds=(torch.tensor([0, 5]), torch.tensor([5, 500])),
            progress=True,
        )
    print(f"{result}\nIt took {time.perf_counter() - start:.2f} seconds.\n")

    fitted = result.x[:, 1].masked_fill(~result.success, torch.nan).view_as(truth).cpu()
    regions = {
        decay: fitted[(truth == decay) & ~fitted.isnan()] for decay in truth.unique().tolist()
    }
    harness.print_table(
        ("decay time", "pixels", "mean of the fits", "their spread"),
        ((decay, len(own), own.mean().item(), own.std().item()) for decay, own in regions.items()),
    )
    with harness.figure(arguments.plots, "decay_map", panels=2) as (left, right):
        left.imshow(signals[:, 7].view_as(truth), cmap="gray")
        left.set(title=f"The image at {times[7]:.0f} ms", xticks=[], yticks=[])
        right.figure.colorbar(right.imshow(fitted, vmin=0, vmax=170), label="milliseconds")
        right.set(title="Fitted decay times", xticks=[], yticks=[])


if __name__ == "__main__":
    harness.run(main)
