r"""
A fit for each pixel
====================

A scanner takes a series of images while a signal decays. Each pixel follows
:math:`a\, e^{-t / T}`, and we want a map of the decay time :math:`T`, as in magnetic resonance.
That is 16,384 separate fits, and ``minimize_batch`` solves them all in one call, with
their error bars.
"""

# %%
# The data
# --------
# The object is made up: a disc with three inserts. The images are noisy, and one pixel is dead.

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchqn

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)

rows, columns = torch.meshgrid(2 * [torch.linspace(-1, 1, 128)], indexing="ij")
truth = torch.full((128, 128), 30.0)
truth[torch.hypot(columns, rows) < 0.9] = 60
truth[torch.hypot(columns + 0.4, rows + 0.3) < 0.25] = 110
truth[torch.hypot(columns - 0.4, rows + 0.3) < 0.2] = 40
truth[torch.hypot(columns, rows - 0.4) < 0.3] = 150

times = torch.linspace(10, 240, 24)
signals = torch.exp(-times / truth.view(-1, 1)) + 0.02 * torch.randn(128 * 128, 24)
signals[8256] = torch.nan

# %%
# The fit
# -------
# Each row of ``x`` holds one pixel's two parameters, and the function returns one loss for each
# row. It gets some of the pixels at a time, so we pass the signals as ``batch_args``, whose rows
# are cut to match. The loss is a sum of squares, for which Levenberg-Marquardt is the best method.


def misfit(x: Tensor, signals: Tensor) -> Tensor:
    amplitude, decay = x[:, :1], x[:, 1:]
    return (amplitude * torch.exp(-times / decay) - signals).square().sum(1)


result = torchqn.minimize_batch(
    misfit,
    torch.tensor([0.5, 80.0]).expand(len(signals), 2),
    batch_args=(signals,),
    method="LevenbergMarquardt",
    bounds=(torch.tensor([0.0, 5.0]), torch.tensor([5.0, 500.0])),
)
print(result)

# %%
# The maps
# --------
# The dead pixel failed, with a warning, and spoiled no other. ``success`` tells us which to hide.
# Each pixel's standard error comes from its own residuals. It agrees with the scatter of the
# pixels that share a decay time.

fitted = result.x[:, 1].masked_fill(~result.success, torch.nan).view_as(truth)
errors = result.standard_errors()[:, 1].view_as(truth)
for decay in truth.unique():
    region = (truth == decay) & ~fitted.isnan()
    print(
        f"true {decay:3.0f} ms, fitted {fitted[region].mean():5.1f} ms on average, "
        f"with errors of {errors[region].mean():.1f} and a scatter of {fitted[region].std():.1f}"
    )

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.imshow(signals[:, 7].view_as(truth), cmap="gray")
left.set(title=f"The image at {times[7]:.0f} ms", xticks=[], yticks=[])
figure.colorbar(middle.imshow(fitted, vmin=0, vmax=170), label="milliseconds")
middle.set(title="Fitted decay times", xticks=[], yticks=[])
figure.colorbar(right.imshow(errors, vmin=0, cmap="magma"), label="milliseconds")
right.set(title="Their standard errors", xticks=[], yticks=[])
plt.show()

# %%
# :doc:`/how_to/batches` has the options, and the same function in C++.
