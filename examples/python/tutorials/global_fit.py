"""
A global fit
============

A thousand noisy curves decay with the same two lifetimes, but each has heights of its own. No one
curve can tell the lifetimes well. Together they can, in one fit of 2,002 values.
"""

# %%
# The data
# --------

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchqn

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)

times = torch.linspace(0, 10, 60)


def curves(lifetimes: Tensor, heights: Tensor) -> Tensor:
    return heights @ torch.exp(-times / lifetimes[:, None])


data = curves(torch.tensor([0.7, 3.0]), 0.2 + torch.rand(1000, 2)) + 0.05 * torch.randn(1000, 60)

# %%
# The fit
# -------
# The closure is the plain model. The optimizer finds out that each residual depends on only four
# values.

lifetimes = torch.tensor([0.3, 5.0], requires_grad=True)
heights = torch.ones(1000, 2, requires_grad=True)
optimizer = torchqn.LevenbergMarquardt([lifetimes, heights], max_iter=50)
optimizer.step(lambda: curves(lifetimes, heights) - data)
print(optimizer.report.converged, optimizer.jacobian_methods())

# %%
# Error bars and bands
# --------------------
# Those of the lifetimes allow for the uncertainty of all the heights.

for value, error in zip(lifetimes, optimizer.standard_errors(lambda: lifetimes), strict=True):
    print(f"lifetime: {value:.4f} +- {error:.4f}")

bands = 2 * optimizer.standard_errors(lambda: curves(lifetimes, heights))
fitted = curves(lifetimes, heights).detach()
figure, panel = plt.subplots(figsize=(7, 3.5), layout="constrained")
for i in range(3):
    panel.plot(times, data[i], ".", color=f"C{i}")
    panel.fill_between(times, fitted[i] - bands[i], fitted[i] + bands[i], color=f"C{i}", alpha=0.5)
panel.set(xlabel="time", ylabel="signal")
plt.show()

# %%
# :doc:`Sparse fits </how_to/sparse>` has the details.
