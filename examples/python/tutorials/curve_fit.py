r"""
A curve fit with error bars
===========================

We fit a damped wave, :math:`a\, e^{-k t} \cos(\omega t + \varphi)`, to noisy measurements, and
find how well they determine its four parameters. Then we use known errors and bounds, and fit a
histogram of counts.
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
print(result.success)

# %%
# The error bars
# --------------
# ``standard_errors()`` estimates the noise from the residuals that are left. About two true values
# in three lie within one standard error.

names = "amplitude", "decay", "frequency", "phase"
for name, value, error, true in zip(names, result.x, result.standard_errors(), truth, strict=True):
    print(f"{name:10} {value:.3f} +- {error:.3f}   (true: {true:.3f})")

# %%
# Given a function of the parameters, it returns the errors of that function's values. So we get a
# band for the curve, and with ``noise=True`` a wider one for a new measurement.

fine = torch.linspace(0, 8, 400)
curve = wave(result.x, fine)
spread = result.standard_errors(of=lambda parameters: wave(parameters, fine))
scatter = result.standard_errors(of=lambda parameters: wave(parameters, fine), noise=True)

figure, panel = plt.subplots(figsize=(7, 3.6), layout="constrained")
panel.plot(times, measured, "k.", label="measured")
panel.plot(fine, curve, label="fitted")
for errors, label in (spread, "the curve"), (scatter, "a new measurement"):
    band = curve - 2 * errors, curve + 2 * errors
    panel.fill_between(fine, *band, color="C0", alpha=0.2, label=f"two errors of {label}")
panel.set(xlabel="time")
panel.legend()
plt.show()

# %%
# Known errors and bounds
# -----------------------
# If you know the standard deviation of each measurement, divide its residual by that, and pass
# ``absolute_sigma=True``. The reduced chi-square is then near 1 if the model and the deviations are
# right. ``bounds`` is a tensor of lower limits and one of upper limits. Equal bounds fix a
# parameter, as they do the phase here.

deviations = 0.05 + 0.02 * times
measured = wave(truth, times) + deviations * torch.randn(60)
result = torchqn.minimize(
    lambda parameters: (wave(parameters, times) - measured) / deviations,
    [1.0, 0.1, 2.8, 0.5],
    method="LevenbergMarquardt",
    bounds=(torch.tensor([0, 0, 2, 0.5]), torch.tensor([torch.inf, torch.inf, 4, 0.5])),
)
print(result.summary(names, absolute_sigma=True))

# %%
# A histogram of counts
# ---------------------
# Counts have Poisson noise, and least squares would be biased where they are small. So our function
# returns the negative logarithm of the likelihood instead. Empty bins need no special care. The
# bounds keep the expected counts positive.


def peak(parameters: Tensor, energies: Tensor) -> Tensor:
    height, centre, width, background = parameters
    return height * torch.exp(-((energies - centre) ** 2) / (2 * width**2)) + background


def negative_log_likelihood(parameters: Tensor) -> Tensor:
    expected = peak(parameters, energies)
    return (expected - counts * expected.log()).sum()


energies = torch.linspace(0, 10, 50)
counts = torch.poisson(peak(torch.tensor([25.0, 4.0, 0.8, 1.0]), energies))
result = torchqn.minimize(
    negative_log_likelihood, [15.0, 4.5, 1.0, 2.0], method="LevenbergMarquardt", bounds=(1e-6, None)
)
print(result.summary(["height", "centre", "width", "background"]))

figure, panel = plt.subplots(figsize=(7, 3.6), layout="constrained")
panel.step(energies, counts, "k", where="mid", label="counted")
fine = torch.linspace(0, 10, 400)
panel.plot(fine, peak(result.x, fine), label="fitted")
panel.set(xlabel="energy")
panel.legend()
plt.show()

# %%
# :doc:`Error bars </how_to/error_bars>` has the details, also for correlated noise and outliers.
