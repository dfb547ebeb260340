"""The random fits of random_fits.py and random_likelihoods.py, each as a batch of a few starts.

The first row is judged as a single fit is.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import random_fits
import random_likelihoods
import torchqn
from random_fits import Run


def _solve(fun: Callable[[Tensor], Tensor], start: Tensor, **options: Any) -> torchqn.BatchResult:
    starts = start * torch.tensor([[1], [1.02], [0.97]]).to(start)
    return torchqn.minimize_batch(fun, starts, method="LevenbergMarquardt", **options)


def curve_fit(seed: int) -> Run:
    fit = random_fits.Fit(seed)

    def losses(x: Tensor) -> Tensor:
        natural = (x.to(fit.dtype) / fit.units.to(fit.dtype)).T[..., None]
        residuals = fit.keep * (fit.unit * fit.curve(natural, fit.times) - fit.data)
        return residuals if fit.spelling == "residuals" else residuals.square().sum(1)

    expected, errors = fit.dense_solution()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = _solve(losses, fit.start.to(fit.dtypes[0]))
        deviations = result.covariance()[0].diag().sqrt()
    is_converged = bool(result.success[0])
    agrees = random_fits.agree(result.x[0], deviations, expected, errors)
    return Run(seed, agrees and is_converged, bool(caught) or not is_converged)


def likelihood_fit(seed: int) -> Run:
    fit = random_likelihoods.Fit(seed)
    units = fit.units.to(fit.dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = (torch.tensor(fit.start) * fit.units).to(fit.dtype)
        result = _solve(
            lambda x: fit.loss((x / units).T[..., None]), start, bounds=tuple(fit.bounds)
        )
    return fit.judge(seed, result.x[0], bool(result.success[0]))
