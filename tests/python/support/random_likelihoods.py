"""Random curve fits to counts, labels or noisy values, with and without bounds, in any units.

SciPy's L-BFGS-B goes on from our result, in float64 and natural units. To agree is to converge to
a negative log-likelihood that it lowers by at most 0.005, which is a tenth of a standard deviation.
"""

import warnings

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn import functional

import torchqn
from random_fits import CURVES, Run

# The curves that stay above zero.
POSITIVE = "decay", "peak", "saturation"


class Fit:
    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.noise = random.choice(["counts", "labels", "Gaussian"])
        names = {"counts": POSITIVE, "labels": ("line", "cubic"), "Gaussian": (*CURVES,)}[
            self.noise
        ]
        self.curve, values = CURVES[random.choice(names)]
        truth = np.array(values, dtype=float)
        self.dtype = (torch.float64, torch.float32)[random.integers(2)]
        self.units = torch.tensor(
            10 ** (random.choice([0, 3, 6]) * random.uniform(-1, 1, len(truth)))
        )
        self.times = torch.linspace(0, 1, int(random.integers(100, 600)), dtype=torch.float64)
        self.exposure = 10 ** random.uniform(0, 1.5)
        mean = self.curve(torch.tensor(truth), self.times)
        data = {
            "counts": lambda: random.poisson(self.exposure * mean),
            "labels": lambda: random.binomial(1, (mean - 2 * (len(truth) > 2)).sigmoid()),
            "Gaussian": lambda: random.normal(mean, 1 / self.exposure),
        }
        self.data = torch.tensor(data[self.noise]()).double()
        self.start = truth * random.uniform(0.85, 1.15, len(truth))
        # Some bounds cut the truth off, some are equal, and some are missing.
        ends = np.sort(truth * random.uniform(0.7, 1.3, (2, len(truth))), 0)
        ends[1] = np.where(random.random(len(truth)) < 0.1, ends[0], ends[1])
        is_bounded = random.random(len(truth)) < random.choice([0, 0.5, 1])
        box = torch.tensor(np.where(is_bounded, ends, [[-np.inf], [np.inf]]))
        # Against a steep slope, even the rounding of a bound would count.
        self.bounds = (box * self.units).to(self.dtype)

    def loss(self, natural: Tensor) -> Tensor:
        mean, data = self.curve(natural, self.times.to(natural)), self.data.to(natural)
        if self.noise == "counts":
            rate = self.exposure * mean
            return (rate - data - data * (rate / data.clamp_min(1)).log()).sum(-1)
        if self.noise == "labels":
            labels = data.expand_as(mean)
            return functional.binary_cross_entropy_with_logits(mean, labels, reduction="none").sum(
                -1
            )
        return (self.exposure * (mean - data)).square().sum(-1) / 2

    def least_loss_near(self, natural: Tensor) -> float:
        def with_gradient(values: object) -> tuple[float, object]:
            x = torch.tensor(values, requires_grad=True)
            loss = self.loss(x)
            return loss.item(), torch.autograd.grad(loss, x)[0].numpy()

        options = {"ftol": 1e-15, "gtol": 1e-8}
        result = minimize(
            with_gradient,
            natural.numpy(),
            jac=True,
            bounds=(self.bounds / self.units).T.tolist(),
            options=options,
        )
        return float(result.fun)

    def judge(self, seed: int, x: Tensor, is_converged: bool) -> Run:
        natural = x / self.units
        is_near = not self.loss(natural).item() > self.least_loss_near(natural) + 0.005
        return Run(seed, is_converged and is_near, is_loud=not is_converged)


def run(seed: int) -> Run:
    fit = Fit(seed)
    units = fit.units.to(fit.dtype)
    x = (torch.tensor(fit.start) * fit.units).to(fit.dtype).requires_grad_()
    optimizer = torchqn.LevenbergMarquardt([x], max_iter=500, bounds=tuple(fit.bounds))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimizer.step(lambda: fit.loss(x / units))
    return fit.judge(seed, x.detach(), optimizer.report.converged)
