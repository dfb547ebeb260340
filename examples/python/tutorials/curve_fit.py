r"""
A curve fit with error bars
===========================

We fit a damped wave, :math:`a\, e^{-k t} \cos(\omega t + \varphi)`, to noisy measurements, and
find how well they determine its four parameters.
"""

# %%
# The data
# --------
# The measurements are made up, so we know the true parameters.

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchqn

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


def wave(parameters: Tensor, times: Tensor) -> Tensor:
    amplitude, decay, frequency, phase = parameters
    return amplitude * torch.exp(-decay * times) * torch.cos(frequency * times + phase)


truth = torch.tensor([2.0, 0.3, 3.0, 0.5])
times = torch.linspace(0, 8, 60)
measured = wave(truth, times) + 0.15 * torch.randn(60)

# %%
# The fit
# -------
# ``minimize`` takes a function and a first guess. Our function returns the *residuals*, which are
# the differences between the curve and the data. ``LevenbergMarquardt`` minimises the sum of their
# squares. It finds a minimum near the guess, so the guess of the frequency must be roughly right.

result = torchqn.minimize(
    lambda parameters: wave(parameters, times) - measured,
    [1.0, 0.1, 2.8, 0.0],
    method="LevenbergMarquardt",
)
print(result.success, result.message)

# %%
# The error bars
# --------------
# ``covariance()`` estimates the noise from the residuals that are left. The roots of its diagonal
# are the parameters' standard deviations. About two true values in three lie within one of those.

covariance = result.covariance()
deviations = covariance.diagonal().sqrt()
names = "amplitude", "decay", "frequency", "phase"
for name, value, deviation, true in zip(names, result.x, deviations, truth, strict=True):
    print(f"{name:10} {value:.3f} +- {deviation:.3f}   (true: {true:.3f})")

# %%
# The derivatives of the curve carry that uncertainty from the parameters to each point of the plot.

fine = torch.linspace(0, 8, 400)
curve = wave(result.x, fine)
jacobian = torch.autograd.functional.jacobian(lambda parameters: wave(parameters, fine), result.x)
spread = ((jacobian @ covariance) * jacobian).sum(1).sqrt()

figure, panel = plt.subplots(figsize=(7, 3.6), layout="constrained")
panel.plot(times, measured, "k.", label="measured")
panel.plot(fine, curve, label="fitted")
band = curve - 2 * spread, curve + 2 * spread
panel.fill_between(fine, *band, alpha=0.3, label="two standard deviations")
panel.set(xlabel="time")
panel.legend()
plt.show()

# %%
# If some measurements are less exact than others, divide each residual by its own standard
# deviation. To keep a parameter within limits, see :doc:`bounds </how_to/functions>`.
