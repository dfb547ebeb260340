"""
Noisy data, with a band
=======================

We predict how far diabetes has progressed in a year, from ten measurements of each of 442 patients
(Efron, Hastie, Johnstone and Tibshirani 2004). The data are few and noisy, and our network has more
weights than there are patients.
"""

# %%
# The data
# --------
# One weight decay serves all the weights, so we give every column a mean of 0 and a standard
# deviation of 1. We keep 100 patients aside, but only to check the result.

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_diabetes
from torch import nn
from torch.nn.functional import mse_loss

import torchqn

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)

x, y = (torch.tensor(own) for own in load_diabetes(return_X_y=True))
x, y = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()
x, x_new, y, y_new = x[100:], x[:100], y[100:], y[:100]

# %%
# The fit
# -------
# Left to itself, ``LevenbergMarquardt`` fits the noise too. With ``tune_weight_decay`` it finds how
# much of the network the data can determine, and stops by itself.

for tunes in (False, True):
    net = nn.Sequential(nn.Linear(10, 50), nn.Tanh(), nn.Linear(50, 1), nn.Flatten(0))
    optimizer = torchqn.LevenbergMarquardt(net.parameters(), max_iter=100, tune_weight_decay=tunes)
    optimizer.step(lambda net=net: mse_loss(net(x), y))
    print(f"tuned: {tunes}, error on new patients: {mse_loss(net(x_new), y_new).sqrt():.2f}")
print(optimizer.report)

# %%
# The band
# --------
# About 19 new patients in 20 should lie within two standard errors of their predictions.

errors = optimizer.standard_errors(lambda: net(x_new), noise=True)
predicted, order = net(x_new).detach().sort()
errors, measured = errors[order], y_new[order]
print(f"within the band: {((measured - predicted).abs() < 2 * errors).sum()} of 100")

figure, panel = plt.subplots(figsize=(7, 3.6), layout="constrained")
panel.plot(predicted, measured, "k.", label="new patients")
panel.plot(predicted, predicted)
band = predicted - 2 * errors, predicted + 2 * errors
panel.fill_between(predicted, *band, alpha=0.3, label="two standard errors")
panel.set(xlabel="predicted", ylabel="measured")
panel.legend()
plt.show()

# %%
# :doc:`Noisy data </how_to/noisy_data>` has the details, and results on other data.
