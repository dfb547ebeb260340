"""
Learning through a batch of fits
================================

We fit a decay to each of many noisy signals. Some of the detector's channels are far noisier than
others, and we do not know which. So we learn a weight for each channel, such that the fitted rates
of some calibration signals come near their known values.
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

times = torch.linspace(0, 3, 20)
deviations = torch.where(torch.arange(20) % 4 == 1, 0.2, 0.02)


def decay(parameters: Tensor) -> Tensor:
    return parameters[:, :1] * torch.exp(-parameters[:, 1:] * times)


def draw(count: int) -> tuple[Tensor, Tensor]:
    truth = 1 + torch.rand(count, 2)
    return truth[:, 1], decay(truth) + deviations * torch.randn(count, 20)


# %%
# A fit as a layer
# ----------------
# With ``differentiable=True``, the solution has a gradient by every tensor that the function uses.
# A row that has failed has none, so we leave such rows out.

log_weights = torch.zeros(20, requires_grad=True)


def error_of_rates(rates: Tensor, signals: Tensor) -> Tensor:
    fits = torchqn.minimize_batch(
        lambda parameters, own: log_weights.exp() * (decay(parameters) - own),
        torch.ones(len(signals), 2),
        (signals,),
        method="LevenbergMarquardt",
        differentiable=True,
    )
    return (fits.x[:, 1] - rates)[fits.success].square().mean().sqrt()


# %%
# Learning the weights
# --------------------

calibration, unseen = draw(500), draw(2000)
print(f"error with equal weights: {error_of_rates(*unseen):.3f}")
optimizer = torch.optim.Adam([log_weights], lr=0.1)
for _ in range(30):
    optimizer.zero_grad()
    error_of_rates(*calibration).backward()
    optimizer.step()
print(f"error with learned weights: {error_of_rates(*unseen):.3f}")

figure, panel = plt.subplots(figsize=(7, 3), layout="constrained")
colours = ["C1" if own > 0.1 else "C0" for own in deviations]
panel.bar(range(20), log_weights.detach().exp(), color=colours)
panel.set(xlabel="channel, with the noisy ones in orange", ylabel="learned weight")
plt.show()

# %%
# :doc:`Gradients through a solution </how_to/differentiable>` has the details.
